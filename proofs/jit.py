"""How kernels are compiled: strict IEEE arithmetic, no interpreter lock, and a safe cache.

Numba's private classes can change in any release. With a version that they were not tested on, the
kernels are compiled and cached in Numba's own way, which takes longer and gives the same results.
"""

import gc
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from systems.arrays import Floats

F = TypeVar("F", bound=Callable[..., Any])

_CACHE_LINE = 64  # In bytes.

# Before a version is added, run the tests and `python -m benchmarks.filter_compilation` with it.
_IS_FAMILIAR = (0, 61) <= numba.version_info.short <= (0, 68)

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True}
_LEAN: dict[str, Any] = {}  # Code that allocates nothing needs no reference counts, which are slow.
_INNER: dict[str, Any] = {}

if _IS_FAMILIAR:
    from proofs import numba_internals

    _OPTIONS["no_cfunc_wrapper"] = True
    _LEAN["_nrt"] = False
    _INNER = {**_LEAN, "no_cpython_wrapper": True, "pipeline_class": numba_internals.InnerCompiler}


class _Announcement(event.Listener):  # type: ignore[misc]
    """Says why the user must wait while a kernel compiles. Loading it from the cache is silent."""

    def __init__(self, kernel: object, what: str) -> None:
        self._kernel = kernel
        self._what = what
        self._was_collecting = False

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is self._kernel:
            logging.getLogger("sacbf").warning(
                "Compiling %s for this processor. That takes some seconds, on first use only.",
                self._what,
            )
            self._was_collecting = gc.isenabled()
            gc.disable()  # Compiling makes millions of objects, and few of them are garbage.

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is self._kernel and self._was_collecting:
            gc.enable()


def inner(function: F) -> F:
    """Compile a function that only other kernels call. It must allocate nothing."""
    return cast(F, numba.njit(**_OPTIONS, **_INNER, fastmath=False)(function))


def inlined(function: F) -> F:
    """Like `inner`, for a small function whose call would cost more than its body."""
    return cast(F, numba.njit(**_OPTIONS, **_INNER, fastmath=False, forceinline=True)(function))


def entry(function: F, announced_as: str = "", **options: Any) -> F:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    try:
        kernel: Any = numba.njit(**_OPTIONS, **options, fastmath=False, cache=True)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        kernel = numba.njit(**_OPTIONS, **options, fastmath=False)(function)
    else:
        if _IS_FAMILIAR and kernel is not function:  # With NUMBA_DISABLE_JIT=1 there is no cache.
            numba_internals.check_cache(kernel)
    if announced_as:
        event.register("numba:compile", _Announcement(kernel, announced_as))
    return cast(F, kernel)


def lean_entry(function: F, announced_as: str = "") -> F:
    """An `entry` that allocates nothing, and so takes its arrays in without counting references."""
    return entry(function, announced_as, **_LEAN)


def typed(kernel: F, *examples: Any) -> F:
    """An `entry` that saves a microsecond by not checking that its arguments have these types."""
    unchecked = cast(Any, kernel).compile(tuple(map(numba.typeof, examples)))
    return cast(F, unchecked) if _IS_FAMILIAR else kernel


def aligned_zeros(count: int) -> Floats:
    """Zeros that start on a cache line, so that no vector of eight lies across two lines."""
    padded = np.zeros(count + _CACHE_LINE // 8)
    return padded[-padded.ctypes.data % _CACHE_LINE // 8 :][:count]


def source_digest(folder: Path, *others: Path) -> int:
    """A number that changes with any source file in `folder`, and with the `others`.

    Numba's cache notices edits to an entry's own file only, but its key includes the entry's
    closure. An entry that closes over this number never runs a stale copy of what it calls.
    """
    here = Path(__file__)
    sources = [here, here.with_name("numba_internals.py"), *sorted(folder.glob("*.py")), *others]
    return int(hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:15], 16)
