"""What rests on Numba's private classes: quicker compiling, and a cache that checks its files.

`jit` imports this only for the versions of Numba that it is known to fit. None of it sets an option
of arithmetic.
"""

import contextlib
import hashlib
import pickle
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.serialize import dumps
from numba.core.typed_passes import NopythonRewrites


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


class InnerCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        """Leave out the pass that fuses array expressions, of which inner functions have none."""
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0] is not NopythonRewrites]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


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


def check_cache(kernel: Any) -> None:
    """Have a kernel with `cache=True` check its files."""
    kernel._cache._cache_file = _CheckedCache(kernel._cache._cache_file)
