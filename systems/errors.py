"""The error that all bad input raises, and help in wording it."""

import difflib
from collections.abc import Iterable

_MEANINGFUL = str.maketrans("", "", "dxyz")  # Removes the letters of derivatives and axes.


class InputError(ValueError):
    """A file or argument cannot be used. The message names the place and the remedy."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists them."""
    names = list(known)
    by_case = {other.casefold(): other for other in names}
    if near := difflib.get_close_matches(name.casefold(), by_case, n=1):
        return f"Did you mean '{by_case[near[0]]}'?"
    return f"Choose from: {', '.join(names)}." if names else "None is defined."


def spelling_hint(name: str, known: Iterable[str]) -> str:
    """Like `suggestion`, for the name of a quantity or of a mathematical function.

    Such names differ in meaning when they differ by a prefix or a suffix, as `dx` and `x` do, or
    `asinh` and `sinh`. A user who followed that hint would describe another plant. So a name is
    offered only for what is plainly a slip of the keys.
    """
    names = list(known)
    near = [other for other in names if _is_slip(name.casefold(), other.casefold())]
    if len(near) == 1:
        return f"Did you mean '{near[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "None is defined."


def _is_slip(typed: str, meant: str) -> bool:
    """Whether they differ by a doubled last letter, a missing or extra inner letter, or a swap.

    Names that differ in a derivative's d or in an axis are no slip: `x_ddot`, `Ixx`, `vx_max`.
    """
    is_meaningful = typed.translate(_MEANINGFUL) == meant.translate(_MEANINGFUL)
    if is_meaningful and typed != meant and len(meant) > 1:
        return False
    if typed == meant or (typed == meant + meant[-1:] and typed[-1].isalpha()):
        return True
    shorter, longer = sorted((typed, meant), key=len)
    if len(longer) < 4 or len(longer) - len(shorter) > 1:
        return False
    for at in range(1, len(longer) - 1):
        swapped = longer[:at] + longer[at + 1] + longer[at] + longer[at + 2 :]
        if longer[at : at + 2].isalpha() and shorter in (swapped, longer[:at] + longer[at + 1 :]):
            return len(shorter) == len(longer) or shorter not in (longer[:-1], longer[1:])
    return False
