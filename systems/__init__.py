"""What a problem is: boxes, the expression graph, networks, problem files and built-in plants.

Programs reach these through `certify`. The modules here are internal.
"""

IS_SACBF = True  # Lets `proofs` tell this package from a user's own `systems.py`.

__all__: list[str] = []
