"""Numbers in print. A bound is rounded to its safe side."""

from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def number(value: float, digits: int = 6) -> str:
    return f"{value + 0.0:.{digits}g}"


def exact_point(values: Mapping[str, float]) -> str:
    """A point as "p = 1, v = 0.25", in the fewest digits that read back as the same floats.

    A counterexample often lies on the very edge of a set, so any rounding could make it safe.
    """
    digits = {name: repr(float(value) + 0.0).removesuffix(".0") for name, value in values.items()}
    return ", ".join(f"{name} = {text}" for name, text in digits.items())


def at_most(value: float, digits: int = 3) -> str:
    """An upper bound, which must not shrink in print."""
    return number(float(Context(digits, ROUND_CEILING).plus(Decimal(repr(float(value))))), digits)


def at_least(value: float, digits: int = 6) -> str:
    """A lower bound, which must not grow in print."""
    return number(float(Context(digits, ROUND_FLOOR).plus(Decimal(repr(float(value))))), digits)
