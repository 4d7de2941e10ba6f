"""Shortest routes, and their kernels."""
