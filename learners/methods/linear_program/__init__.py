"""A barrier that is linear in its parameters, found by linear programming."""
