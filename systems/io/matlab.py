"""MATLAB's files, from `save -v4` to `save -v7`, as arrays, strings, lists and dictionaries.

SciPy's reader trusts the sizes and types that a file states: a damaged file can crash the
process, and a small one can fill the memory. This one checks each against the bytes at hand.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from systems.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 2_000_000

# The codes below are those of MathWorks' "MAT-File Format". First come two types of element.
_MATRIX = 14
_COMPRESSED = 15
# These are the classes of array that hold something other than numbers.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHARS = 4
_OPAQUE = 17
_COMPLEX = 0x800
# The NumPy type of each type of element, and of each numeric class of array.
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_VERSION_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")

Element = tuple[int, memoryview]


class Cells(list[Any]):
    """A cell array or an array of structs, column by column."""

    shape: tuple[int, ...] = ()


def is_mat(start: bytes) -> bool:
    """Whether a file that begins with these bytes, 128 or more of them, is a MAT file."""
    return start.startswith(b"MATLAB") or _version_4_order(start) is not None


def read_mat(file: IO[bytes], limit: int) -> dict[str, Any]:
    """The variables. What has no plain form, such as a table or a function, is None."""
    header = file.read(128)
    if header.startswith(b"MATLAB 7"):
        raise InputError("is in MATLAB's HDF5 format. Save it with save(file, ..., '-v7').")
    if file.seek(0, 2) > limit:
        raise InputError(f"is larger than the limit of {limit / 2**20:,.0f} MiB.")
    try:
        if order := _version_4_order(header):
            file.seek(0)
            return _version_4_variables(file.read(), order)
        file.seek(128)
        reader = _MatParser({b"IM": "<", b"MI": ">"}[header[126:]], limit)
        return reader.variables(memoryview(file.read()))
    except InputError:
        raise
    except (LookupError, OverflowError, StopIteration, ValueError, struct.error, zlib.error):
        raise InputError("is damaged, or is not a MATLAB file. Save it again.") from None


def _version_4_order(start: bytes) -> str | None:
    """The byte order, if the file starts with the header of a version 4 matrix.

    That is five integers: a type, rows, columns, whether it is complex, and the name's length.
    The type's decimal digits are the byte order, 0, the type of number, and 1 for text.
    """
    for digit, order in enumerate("<>" if len(start) > 20 else ""):
        kind, rows, columns, is_complex, length = struct.unpack_from(f"{order}5i", start)
        is_type = kind // 100 == 10 * digit and kind % 100 < 60 and kind % 10 < 3
        is_name = 1 < length <= 64 and start[20:21].isalpha()
        if is_type and is_name and min(rows, columns) >= 0 and is_complex in (0, 1):
            return order
    return None


def _version_4_variables(content: bytes, order: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    at = 0
    while at < len(content):
        if _version_4_order(content[at : at + 21]) != order:
            raise ValueError
        kind, rows, columns, is_complex, length = struct.unpack_from(f"{order}5i", content, at)
        name = content[at + 20 : at + 20 + length].rstrip(b"\0").decode(errors="replace")
        number = order + _VERSION_4_TYPES[kind // 10 % 10]
        stored = np.frombuffer(content, number, rows * columns * (1 + is_complex), at + 20 + length)
        at += 20 + length + stored.nbytes
        if is_complex or kind % 10 == 2:  # A last digit of 2 marks a sparse matrix.
            found[name] = None
            continue
        matrix = stored.reshape((rows, columns), order="F")
        if kind % 10 == 1:
            lines = ["".join(map(chr, map(int, row))).rstrip() for row in matrix[: stored.size]]
            found[name] = lines if len(lines) > 1 else "".join(lines)
        else:
            found[name] = matrix.astype("f4" if number[1:] == "f4" else "f8")
    return found


class _MatParser:
    """Reads the elements of a level 5 file, and counts the bytes that they expand to."""

    def __init__(self, order: str, limit: int) -> None:
        self.order = order
        self.limit = self.remaining = limit
        self.values = 0

    def spend(self, size: int) -> None:
        self.remaining -= size
        self.values += 1
        if self.remaining < 0 or self.values > MAX_VALUES:
            raise InputError(
                f"expands beyond the limit of {self.limit / 2**20:,.0f} MiB, "
                f"or of {MAX_VALUES:,} separate values."
            )

    def variables(self, data: memoryview) -> dict[str, Any]:
        found = {}
        for kind, body in self.elements(data):
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(body[:4096], 8)
                size = struct.unpack(f"{self.order}II", start)[1] + 8
                self.spend(size)
                stream = zlib.decompressobj()
                inflated = stream.decompress(body, size + 8)
                if not stream.eof:  # Only at its end is the checksum verified.
                    raise ValueError
                kind, body = next(self.elements(memoryview(inflated)))
            name, value = self.matrix((kind, body), 0)
            if name:
                found[name] = value
        return found

    def elements(self, data: memoryview) -> Iterator[Element]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # Up to four bytes fit in the tag itself.
                size, kind = divmod(kind, 2**16)
                start = at + 4
                at += 8
            else:
                start = at + 8
                at = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(at, len(data)):
                raise ValueError
            yield kind, data[start : start + size]

    def numbers(self, element: Element) -> Any:
        return np.frombuffer(element[1], self.order + _STORED[element[0]])

    def matrix(self, element: Element, depth: int) -> tuple[str, Any]:
        self.spend(0)
        if element[0] != _MATRIX or depth > MAX_DEPTH:
            raise ValueError
        if not element[1]:
            return "", np.empty((0, 0))
        parts = self.elements(element[1])
        flags = int(self.numbers(next(parts))[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(map(int, self.numbers(next(parts))[:64]))
        name = bytes(next(parts)[1]).decode(errors="replace")
        if min(shape, default=0) < 0:
            raise ValueError
        if kind in _CLASSES and not flags & _COMPLEX:
            stored = self.numbers(next(parts))
            self.spend(stored.size * np.dtype(_CLASSES[kind]).itemsize - stored.nbytes)
            return name, stored.astype(_CLASSES[kind]).reshape(shape, order="F")
        if kind == _CHARS:
            return name, self.text(next(parts), shape)
        if kind not in (_CELL, _STRUCT, _OBJECT):
            return name, None
        if kind == _OBJECT:
            next(parts)  # The name of its class.
        fields = None if kind == _CELL else self.fields(parts)
        items = Cells()
        items.shape = shape
        for _ in range(math.prod(shape)):
            self.spend(0)
            if fields is None:
                items.append(self.matrix(next(parts), depth + 1)[1])
            else:
                items.append({key: self.matrix(next(parts), depth + 1)[1] for key in fields})
        return name, items[0] if fields is not None and len(items) == 1 else items

    def fields(self, parts: Iterator[Element]) -> list[str]:
        width = int(self.numbers(next(parts))[0])
        names = bytes(next(parts)[1])
        return [
            names[at : at + width].split(b"\0")[0].decode(errors="replace")
            for at in range(0, len(names), max(width, 1))
        ]

    def text(self, element: Element, shape: tuple[int, ...]) -> str | list[str]:
        """One string, or a list with one for each row."""
        self.spend(8 * len(element[1]))
        if element[0] == 16:
            text = bytes(element[1]).decode(errors="replace")
        else:
            text = "".join(map(chr, map(int, self.numbers(element))))
        rows = min(shape[0], len(text))
        return text if rows <= 1 else [text[row::rows].rstrip() for row in range(rows)]
