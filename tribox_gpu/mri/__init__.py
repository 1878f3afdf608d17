"""MR super-resolution: the low-rank total variation of the paper, a model of the scanner, and multi-stack fusion."""
