"""Ranks the pairs of a whole graph, and tests them against what degree alone explains."""
