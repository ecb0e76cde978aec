"""The networks: a walker's policy, its node vectors, and the agent that holds them."""
