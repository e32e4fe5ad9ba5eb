"""A state-action barrier from a control barrier function that the user knows."""
