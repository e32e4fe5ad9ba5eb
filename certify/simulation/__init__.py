"""Closed-loop runs of a reference policy, with the filter and without it."""

from certify.simulation.closed_loop import Comparison, Trajectories, simulate

__all__ = ["Comparison", "Trajectories", "simulate"]
