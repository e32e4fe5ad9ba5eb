"""The search for a proof: which terms to try, and the work on each obligation.

The checker uses none of this, so `sacbf check` confirms a certificate without trusting it.
"""
