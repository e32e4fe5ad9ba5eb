"""Ellipsoidal tubes: where a plant can be after one step, from anywhere in an ellipsoid.

All of this is trusted. docs/soundness.md, "Tubes", gives the argument that it follows.
"""
