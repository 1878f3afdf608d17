"""Convex functions: value, gradient, prox and conjugate."""
