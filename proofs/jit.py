"""How kernels are compiled: strict IEEE arithmetic, no interpreter lock, and a safe cache."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "nogil": True}
# Inner functions allocate nothing, so they can do without reference counts, which are costly.
_INNER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def inner(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, numba.njit(**_OPTIONS, **_INNER, fastmath=False)(function))


def inlined(function: F) -> F:
    """Like `inner`, for a small function whose call would cost more than its body."""
    return cast(F, numba.njit(**_OPTIONS, **_INNER, fastmath=False, forceinline=True)(function))


def entry(function: F, **options: bool) -> F:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    try:
        return cast(F, numba.njit(**_OPTIONS, **options, fastmath=False, cache=True)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(F, numba.njit(**_OPTIONS, **options, fastmath=False)(function))


def lean_entry(function: F) -> F:
    """An `entry` that allocates nothing, and so takes its arrays in without counting references."""
    return entry(function, _nrt=False)


def typed(kernel: F, *examples: Any) -> F:
    """An `entry` that saves a microsecond by not checking that its arguments have these types."""
    return cast(F, cast(Any, kernel).compile(tuple(map(numba.typeof, examples))))


def source_digest(folder: Path, *others: Path) -> int:
    """A number that changes with any source file in `folder`, and with the `others`.

    Numba's cache notices edits to an entry's own file only, but its key includes the entry's
    closure. An entry that closes over this number never runs a stale copy of what it calls.
    """
    sources = [Path(__file__), *sorted(folder.glob("*.py")), *others]
    return int(hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:15], 16)
