"""Scans whose rows are reconstructed together: cones, and parallel stacks with TV across their slices."""
