"""The text of a table's cells, as numbers. A missing value becomes NaN."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from systems.arrays import Floats
from systems.errors import InputError

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"})

_TO_ASCII = str.maketrans("−–\xa0\u202f\u2009’Dd", "--   'ee")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d?\d?([{other} ']\d{{3}})+)([{mark}]\d*)?(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class Numbers:
    """Reads the numbers of one file, which must agree on their decimal mark.

    1,234 can be read in two ways. It is read with a decimal comma, and `ambiguous` records it
    until another number shows that this was right.
    """

    def __init__(self, delimiter: str) -> None:
        self.mark: str | None = None
        self.ambiguous: tuple[str, str, str] | None = None  # Its mark, text and place.
        self._plain_points = delimiter != ";"

    def read(self, cell: str, place: str) -> float:
        text = cell.strip().translate(_TO_ASCII)
        if text.casefold() in MISSING:
            return math.nan
        if text.casefold().lstrip("+-") in ("inf", "infinity"):
            return math.inf
        values = {
            mark: float(re.sub(f"[^-+0-9eE{mark}]", "", text).replace(",", "."))
            for mark, pattern in _NUMBER.items()
            if pattern.fullmatch(text)
        }
        if not values:
            raise InputError(f"{place}: '{cell[:40]}' is not a number. Correct it.")
        if "." not in text and "," not in text:
            return values["."]
        if len(values) == 1:
            ((mark, value),) = values.items()
            self._adopt_mark(mark, cell, place)
            return value
        mark = "." if "." in text else ","
        if self.mark is not None or (mark == "." and self._plain_points):
            self._adopt_mark(mark, cell, place)
        elif self.ambiguous is not None and self.ambiguous[0] != mark:
            self.finish()
        else:
            self.ambiguous = self.ambiguous or (mark, cell, place)
        return values[mark]

    def _adopt_mark(self, mark: str, cell: str, place: str) -> None:
        if self.mark not in (None, mark):
            raise InputError(
                f"{place}: '{cell}' does not fit other numbers, whose decimal mark is "
                f"'{self.mark}'. Use one mark throughout, and none for thousands."
            )
        if self.ambiguous is not None and self.ambiguous[0] != mark:
            self.finish()
        self.mark = mark
        self.ambiguous = None

    def finish(self) -> None:
        """Raise an InputError if a number is still ambiguous."""
        if self.ambiguous is not None:
            mark, cell, place = self.ambiguous
            raise InputError(
                f"{place}: in '{cell}', the '{mark}' may mark decimals or thousands. "
                "Save the numbers with a decimal point, without thousands, between commas."
            )

    def read_plain(self, cells: Sequence[str]) -> Floats | None:
        """Many cells at once, if each is empty or a plain number with the known mark."""
        text = "\0".join(cells)
        if self.mark is None or "_" in text or (self.mark == "," and "." in text):
            return None
        try:
            parts = text.replace(self.mark, ".").split("\0")
            return np.array([part or "nan" for part in parts], np.float64).reshape(len(cells))
        except ValueError:
            return None


class EpisodeNumbers(dict[str, float]):
    """Numbers the names of episodes as they appear. 7, 07 and 7.0 are one name."""

    def __init__(self) -> None:
        self._numbers: dict[str, float] = {}

    def __missing__(self, cell: str) -> float:
        name = cell.strip()
        if name.casefold() in MISSING:
            return math.nan
        if whole := re.fullmatch(r"(\d+)(?:[.,]0+)?", name):
            name = whole[1].lstrip("0")
        self[cell] = self._numbers.setdefault(name, len(self._numbers))
        return self[cell]


class Flags(dict[str, float]):
    """Reads a flag, such as `done`, as 0 or 1. Each distinct cell is parsed once."""

    def __missing__(self, cell: str) -> float:
        text = cell.strip().casefold()
        try:
            self[cell] = _FLAGS[text] if text in _FLAGS else float(text.replace(",", "."))
        except ValueError:
            return math.nan
        return self[cell]


def seconds(cell: str) -> float:
    """A number, an ISO 8601 date or a time of day, as seconds."""
    text = cell.strip().replace(",", ".")
    try:
        return float(text)
    except ValueError:
        pass
    try:
        moment = datetime.fromisoformat(f"1970-01-01 {text}" if text[2:3] == ":" else text)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
