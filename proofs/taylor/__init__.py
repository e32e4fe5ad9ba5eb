"""The native back end: second-order Taylor models. docs/soundness.md gives the argument."""
