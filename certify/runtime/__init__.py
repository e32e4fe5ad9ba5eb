"""The filter that runs in the control loop, and what goes around it.

`safety_filter` is the interface. It compiles a certificate to a `machine`, whose `tape` the
`interpreter` runs. `deciding` holds every test that safety rests on, and `search` only proposes.
"""
