"""Importing and exporting networks."""
