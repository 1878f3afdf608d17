"""One short step per method, and one driver for the loop, stopping, history and checkpoints."""
