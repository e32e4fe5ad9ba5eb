"""Neural fitted value iteration, in which the network is q itself."""
