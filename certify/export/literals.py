"""Numbers and text as C source. Numbers are exact, and text can only ever be text."""

import string
import textwrap
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

_PLAIN = frozenset((string.ascii_letters + string.digits + " _-.,:=()").encode())
_LONGEST_TEXT = 1000  # C99 need not take a string of more than 4,095 bytes.


def number(value: float) -> str:
    """An integer, or a double in hexadecimal, which no compiler can round."""
    return str(value) if isinstance(value, int | np.integer) else float(value).hex()


def text(value: str) -> str:
    """A string literal, in UTF-8. It holds no quote, trigraph, comment mark or line break."""
    encoded = value[:_LONGEST_TEXT].encode(errors="replace")
    return '"' + "".join(chr(b) if b in _PLAIN else f"\\{b:03o}" for b in encoded) + '"'


def macros(values: Mapping[str, float]) -> list[str]:
    return [
        f"#define {name} {number(value)}"
        if isinstance(value, int | np.integer)
        else f"#define {name} ({number(value)}) /* {float(value)!r} */"
        for name, value in values.items()
    ]


def table(name: str, values: ArrayLike) -> str:
    """A constant array of one or two dimensions. C has no empty array, so that gets zeros."""
    array = np.asarray(values)
    if not len(array):
        array = np.zeros((1, *array.shape[1:]), array.dtype)
    if array.ndim == 1:
        lines = textwrap.wrap(", ".join(map(number, array.tolist())), 96, break_on_hyphens=False)
    else:
        lines = ["{" + ", ".join(map(number, row)) + "}," for row in array.tolist()]
    kind = "double" if array.dtype.kind == "f" else "long"
    return block(f"{kind} {name}" + "".join(f"[{size}]" for size in array.shape), lines)


def block(declaration: str, lines: list[str]) -> str:
    return "\n".join([f"static const {declaration} = {{", *(f"    {x}" for x in lines), "};"])
