"""Named arrays from NumPy's and MATLAB's files, without running or inflating anything unchecked."""

import math
import tokenize
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from systems.errors import InputError
from systems.io.zip_files import ZIP_DAMAGE


class ObjectArrayError(InputError):
    """An array of an NPZ file holds pickled Python objects."""


class Npz(Mapping[str, Any]):
    """The arrays of an NPZ file. Each is read when it is asked for, and none is unpickled."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        self._read: dict[str, Any] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, name: str) -> Any:
        if name not in self._read:
            entry = self._archive.getinfo(f"{name}.npy")
            try:
                with self._archive.open(entry) as member, warnings.catch_warnings(action="ignore"):
                    self._read[name] = _array(name, member, entry.file_size)
            except InputError:
                raise
            except (*ZIP_DAMAGE, SyntaxError, TypeError, tokenize.TokenError) as error:
                raise InputError(f"'{name}' is damaged ({error}). Save it again.") from None
        return self._read[name]


def _array(name: str, member: IO[bytes], size: int) -> Any:
    is_first_version = npy.read_magic(member) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, kind = read_header(member)
    if kind.hasobject:
        raise ObjectArrayError(
            f"'{name}' holds Python objects, and reading those could run code. Save plain "
            "arrays; join episodes of different lengths, and number them in an array `episode`."
        )
    if math.prod(shape) * max(kind.itemsize, 1) > size:
        raise ValueError("it is shorter than its shape says")
    member.seek(0)
    return np.asarray(npy.read_array(member, allow_pickle=False))
