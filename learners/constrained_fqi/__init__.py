"""Constrained fitted Q iteration (the paper's Algorithm 1), for the objective Q_θ.

The objective only ranks admitted inputs, so nothing here can affect safety.
"""
