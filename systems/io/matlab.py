"""MATLAB's level-5 files (`save -v7` and older), as arrays, strings, lists and dictionaries.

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

_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _CHARS, _OPAQUE = 1, 2, 3, 4, 17
_COMPLEX = 0x800
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))

Element = tuple[int, memoryview]


class Cells(list[Any]):
    """A cell array or an array of structs, column by column."""

    shape: tuple[int, ...] = ()


def read_mat(file: IO[bytes], limit: int) -> dict[str, Any]:
    """The variables. What has no plain form, such as a table or a function, is None."""
    header = file.read(128)
    if header.startswith(b"MATLAB 7"):
        raise InputError("is in MATLAB's HDF5 format. Save it with save(file, ..., '-v7').")
    if file.seek(0, 2) > limit:
        raise InputError(f"is larger than the limit of {limit / 2**20:,.0f} MiB.")
    file.seek(128)
    try:
        reader = _MatParser({b"IM": "<", b"MI": ">"}[header[126:]], limit)
        return reader.variables(memoryview(file.read()))
    except InputError:
        raise
    except (LookupError, OverflowError, StopIteration, ValueError, struct.error, zlib.error):
        raise InputError("is damaged, or is not a MATLAB file. Save it again.") from None


class _MatParser:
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
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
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
        width, names = int(self.numbers(next(parts))[0]), bytes(next(parts)[1])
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
