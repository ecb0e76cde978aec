"""Turns a pair's two scores into one probability. docs/probabilities.md has the method."""
