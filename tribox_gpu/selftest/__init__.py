"""Small cases that compare a device with the CPU. `tribox doctor` and the tests run them."""
