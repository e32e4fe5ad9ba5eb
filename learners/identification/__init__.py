"""System identification: a one-step model of the plant, fitted to transitions."""
