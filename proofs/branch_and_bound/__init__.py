"""The search for a split tree, on this machine's threads or on a cluster."""
