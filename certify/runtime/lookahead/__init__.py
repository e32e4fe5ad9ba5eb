"""The filter of a lookahead certificate, which verifies a plan at each step.

`model`, `plans`, `planner` and `entries` are trusted. `backup` and `search` only propose inputs.
"""
