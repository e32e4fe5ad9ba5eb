"""Certify a state barrier that comes with no Q, by building Q and a witness from the equations.

The completed problem is certified like any other, so a check trusts nothing of this package.
"""
