"""Small cases that hold a device to the CPU. `tribox doctor` and the tests run them."""
