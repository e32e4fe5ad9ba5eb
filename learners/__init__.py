"""How barriers are trained."""
