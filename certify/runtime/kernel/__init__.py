"""The compiled part of the filter.

A certificate becomes a `machine`, whose `tape` the `interpreter` runs. `deciding` holds every test
that safety rests on, and `linearised_step` and `search` only propose. Python calls in through
`entries`.
"""
