"""Ways to walk the graph under a policy: rollouts, guided walks and beam search."""
