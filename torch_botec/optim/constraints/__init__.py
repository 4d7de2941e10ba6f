"""Feasible sets, one a file, and the hook that projects on them."""
