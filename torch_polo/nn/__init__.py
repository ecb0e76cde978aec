"""The learned parts: the policy, the ranker and the embedding score."""
