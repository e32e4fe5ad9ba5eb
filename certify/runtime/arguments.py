"""Checks on the arrays and certificates that callers hand to the runtime."""

import numpy as np
from numpy.typing import ArrayLike

from certify.results.certificate import Certificate
from systems.arrays import Floats
from systems.box import Box
from systems.errors import InputError


def _floats(values: ArrayLike, what: str) -> Floats:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The {what} is not an array of numbers ({error}).") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"The {what} holds values of type {array.dtype}. Give real numbers.")
    if isinstance(values, np.ma.MaskedArray):  # A masked entry counts as missing.
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return array.astype(np.float64, order="C")


def vector(values: ArrayLike, box: Box, what: str) -> Floats:
    """Return a new float64 vector with one entry for each variable of `box`.

    A plain number is accepted if the box has one variable. `what` names the value in errors.
    """
    array = _floats(values, what)
    if array.ndim > 1 or array.size != len(box.names):
        raise InputError(
            f"The {what} has shape {list(array.shape)}. Give one number for each of "
            f"{', '.join(box.names)}."
        )
    return array.reshape(-1)


def rows(values: ArrayLike, box: Box, what: str, count: int | None = None) -> Floats:
    """Return a new float64 array [count, len(box)]. With `count=None`, any row count will do."""
    array = _floats(values, what)
    if array.ndim != 2 or array.shape[1] != len(box) or count not in (None, len(array)):
        raise InputError(
            f"The {what} has shape {list(array.shape)}. Give an array "
            f"[{'n' if count is None else count}, {len(box)}], whose columns are "
            f"{', '.join(box.names)}."
        )
    return array


def whole(value: int, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}. Use a whole number, {least} or more.")
    return int(value)


def scaled_weights(weights: ArrayLike | None, inputs: Box) -> Floats:
    """Return one weight for each input, scaled so that the largest is 1."""
    if weights is None:
        return np.ones(len(inputs))
    given = vector(weights, inputs, "list of weights")
    if not (np.isfinite(given).all() and given.min() > 1e-100 * given.max() >= 0):
        raise InputError(
            f"The weights are {given.tolist()}. Use finite, positive numbers, within a "
            "factor of 1e100 of one another."
        )
    return given / float(given.max())


def require_usable(certificate: Certificate, allow_statistical: bool) -> None:
    """Raise an InputError unless the certificate is proved, or is statistical and allowed."""
    if not isinstance(certificate, Certificate):
        raise InputError(
            f"Expected a certificate, but got {certificate!r}. Open a file with "
            "SafetyFilter.load(path). A result has a certificate only if it is proved or "
            "statistical."
        )
    if certificate.status != "proved" and not allow_statistical:
        raise InputError(
            f"{certificate.problem.source}: the certificate is {certificate.status}, not proved, "
            "so it guarantees no step. Prove it with `sacbf certify`, or accept that with "
            "allow_statistical=True (--allow-statistical on the command line)."
        )
