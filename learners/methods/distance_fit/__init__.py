"""Fit q to the signed distance of an estimate of the viability kernel."""
