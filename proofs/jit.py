"""How kernels are compiled: strict IEEE arithmetic, no interpreter lock, and a safe cache."""

import contextlib
import gc
import hashlib
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.serialize import dumps
from numba.core.typed_passes import NopythonRewrites

from systems.arrays import Floats

F = TypeVar("F", bound=Callable[..., Any])

_CACHE_LINE = 64  # In bytes.


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The LLVM code of an inner function, which is only ever linked into its callers.

    Numba would optimise it and emit machine code, and then do both again for each caller up to the
    entry. Doing so once, for the entry, saves most of the time of compiling.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0  # As for any function that Python cannot call.

    @property
    def codegen(self) -> "_LinkOnlyLibrary":
        """Numba asks for this only to call `set_env`."""
        return self

    def set_env(self, name: str, environment: object) -> None:
        """There is no machine code to point at the function's Python objects, and it uses none."""


class _InnerCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        """Leave out the pass that fuses array expressions, of which inner functions have none."""
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0] is not NopythonRewrites]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


def _announcing(what: str) -> type[Compiler]:
    """A compiler that first says why the user must wait. A cached kernel never reaches it."""

    class AnnouncingCompiler(Compiler):  # type: ignore[misc]
        def compile_extra(self, func: Any) -> Any:
            logging.getLogger("sacbf").warning(
                "Compiling %s for this processor. That takes some seconds, on first use only.", what
            )
            was_collecting = gc.isenabled()
            gc.disable()  # Compiling makes millions of objects, and few of them are garbage.
            try:
                return super().compile_extra(func)
            finally:
                if was_collecting:
                    gc.enable()

    return AnnouncingCompiler


_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
# Inner functions allocate nothing, so they can do without reference counts, which are costly.
_INNER = {"no_cpython_wrapper": True, "_nrt": False, "pipeline_class": _InnerCompiler}


def inner(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, numba.njit(**_OPTIONS, **_INNER, fastmath=False)(function))


def inlined(function: F) -> F:
    """Like `inner`, for a small function whose call would cost more than its body."""
    return cast(F, numba.njit(**_OPTIONS, **_INNER, fastmath=False, forceinline=True)(function))


def entry(function: F, announced_as: str = "", **options: Any) -> F:
    """Compile a function that Python calls, and keep the result on disk where that is possible."""
    if announced_as:
        options["pipeline_class"] = _announcing(announced_as)
    try:
        kernel: Any = numba.njit(**_OPTIONS, **options, fastmath=False, cache=True)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(F, numba.njit(**_OPTIONS, **options, fastmath=False)(function))
    if kernel is not function:  # With NUMBA_DISABLE_JIT=1 there is no cache.
        kernel._cache._cache_file = _CheckedCache(kernel._cache._cache_file)
    return cast(F, kernel)


class _CheckedCache:
    """Numba's cache files, with each kernel's key and a checksum stored beside its machine code.

    A damaged file, such as a power cut leaves, then counts as missing. The kernel is compiled
    again, and the file is replaced. Unpickling damaged bytes can raise any exception.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def load(self, key: object) -> object:
        with contextlib.suppress(Exception):
            checksum, content = self._files.load(key)
            if checksum == hashlib.sha256(content).digest():
                stored_key, kernel = pickle.loads(content)
                return kernel if stored_key == key else None
        return None

    def save(self, key: object, kernel: object) -> None:
        content = dumps((key, kernel))
        record = hashlib.sha256(content).digest(), content
        try:
            self._files.save(key, record)
        except Exception:
            with contextlib.suppress(OSError):  # A full disk only costs the next run its time.
                self.flush()
                self._files.save(key, record)

    def flush(self) -> None:
        """Replace the index by an empty one."""
        self._files.flush()


def lean_entry(function: F, announced_as: str = "") -> F:
    """An `entry` that allocates nothing, and so takes its arrays in without counting references."""
    return entry(function, announced_as, _nrt=False)


def typed(kernel: F, *examples: Any) -> F:
    """An `entry` that saves a microsecond by not checking that its arguments have these types."""
    return cast(F, cast(Any, kernel).compile(tuple(map(numba.typeof, examples))))


def aligned_zeros(count: int) -> Floats:
    """Zeros that start on a cache line, so that no vector of eight lies across two lines."""
    padded = np.zeros(count + _CACHE_LINE // 8)
    return padded[-padded.ctypes.data % _CACHE_LINE // 8 :][:count]


def source_digest(folder: Path, *others: Path) -> int:
    """A number that changes with any source file in `folder`, and with the `others`.

    Numba's cache notices edits to an entry's own file only, but its key includes the entry's
    closure. An entry that closes over this number never runs a stale copy of what it calls.
    """
    sources = [Path(__file__), *sorted(folder.glob("*.py")), *others]
    return int(hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:15], 16)
