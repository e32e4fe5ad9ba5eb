"""Identification from a noisy log: a model, a box for its residual, and where the log has data."""
