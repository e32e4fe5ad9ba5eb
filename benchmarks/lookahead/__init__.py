"""Lookahead certificates: the sets that they prove, hostile runs, and the time of a step."""
