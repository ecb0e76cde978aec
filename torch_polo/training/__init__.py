"""Gradient training in stages: the queries, the clock, the loop and its checkpoints."""
