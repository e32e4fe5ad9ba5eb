"""What can be shown about a graph over a box: enclosures, proofs, counterexamples, confidence."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import systems

if not getattr(systems, "IS_SACBF", False):
    raise ImportError(
        f"{systems.__file__} hides sacbf's own `systems` package. "
        "Rename it, or run from another folder."
    )

if TYPE_CHECKING:
    from proofs.confidence import clopper_pearson, hoeffding, samples_needed
    from proofs.expressions import enclose

__all__ = ["clopper_pearson", "enclose", "hoeffding", "samples_needed"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'proofs' has no attribute {name!r}")
    home = "proofs.expressions" if name == "enclose" else "proofs.confidence"
    return getattr(import_module(home), name)
