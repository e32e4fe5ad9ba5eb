"""The numbers by which the kernels and the exported C know each `Status`."""

PASSED, CORRECTED, FALLBACK = range(3)  # A proof covers these.
TERMINAL, OUTSIDE_SAFE_SET, OUTSIDE_DOMAIN, INFEASIBLE, INVALID = range(3, 8)
