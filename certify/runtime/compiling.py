"""How the filter's kernels are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Division by zero gives inf or NaN, and no kernel allocates or counts references.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_SOURCES = ("compiling", "deciding", "interpreter", "lanes", "machine", "search", "status", "tape")


def inner(function: Kernel) -> Kernel:
    """A kernel that only other kernels call."""
    return cast(Kernel, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def fused(function: Kernel) -> Kernel:
    """An inner kernel in which a product and a sum may be rounded once. Nothing is reordered."""
    decorate = numba.njit(no_cpython_wrapper=True, fastmath={"contract"}, **_OPTIONS)
    return cast(Kernel, decorate(function))


def entry(function: Kernel) -> Kernel:
    """A kernel that Python calls. Its machine code is kept on disk, where that is possible."""
    # Numba's cache watches one file, and would miss a change to a kernel that this one calls.
    function.__qualname__ += f"_{_digest()}"
    try:
        return cast(Kernel, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder can be written.
        return cast(Kernel, numba.njit(**_OPTIONS)(function))


def _digest() -> str:
    paths = (Path(__file__).with_name(f"{name}.py") for name in _SOURCES)
    return hashlib.sha256(b"".join(p.read_bytes() for p in paths if p.is_file())).hexdigest()[:12]
