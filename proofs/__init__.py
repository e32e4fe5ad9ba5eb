"""What can be shown about a graph over a box."""
