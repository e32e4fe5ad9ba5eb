"""A barrier fitted to the rollouts of a backup policy, for a simulator with many states."""
