"""Words and numbers as every report prints them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from certify.results.findings import MEANINGS
from certify.results.formatting import number

# This splits a sentence so that every second part is a name or an option of sacbf, to set as code.
CODE = re.compile(rf"`({'|'.join(MEANINGS)}|sacbf [a-z]+|--[a-z-]+)`")

_UNSEEN = ("Cc", "Cf", "Cs", "Cn", "Zl", "Zp")


def visible(text: str) -> str:
    """Put text on one line, and escape the characters that are invisible or that XML forbids."""
    if text.isprintable():
        return text
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in _UNSEEN else letter
        for letter in re.sub(r"[\t\r\n]+", " ", text)
    )


def percent(share: float) -> str:
    """Format a fraction as a percentage, without ever rounding it to 0% or 100%."""
    text = number(100 * share, 3)
    return ("over 99.9" if text == "100" and share < 1 else text) + "%"


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def listed(words: Sequence[str]) -> str:
    """Join words as in "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def point(values: Mapping[str, float], digits: int = 4) -> str:
    return ", ".join(f"{name} = {number(value, digits)}" for name, value in values.items())


def span(low: float, high: float) -> str:
    """Format a range, with as many digits as it takes to tell its ends apart."""
    digits = next((d for d in range(6, 18) if number(low, d) != number(high, d)), None)
    return number(low) if digits is None else f"{number(low, digits)} to {number(high, digits)}"


def sentence(text: str) -> str:
    """Give a phrase a capital letter and a full stop."""
    return text and text[0].upper() + text[1:].removesuffix(".") + "."
