"""Numbers in print. A bound is rounded to its safe side."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def number(value: float, digits: int = 6) -> str:
    return f"{value + 0.0:.{digits}g}"


def at_most(value: float, digits: int = 3) -> str:
    """An upper bound, which must not shrink in print."""
    return number(float(Context(digits, ROUND_CEILING).plus(Decimal(repr(float(value))))), digits)


def at_least(value: float, digits: int = 6) -> str:
    """A lower bound, which must not grow in print."""
    return number(float(Context(digits, ROUND_FLOOR).plus(Decimal(repr(float(value))))), digits)
