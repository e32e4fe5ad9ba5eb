"""Estimates of the viability kernel, which is the largest control invariant set."""
