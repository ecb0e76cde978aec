"""Filtered ranks, and statistics of the paths that a policy takes."""
