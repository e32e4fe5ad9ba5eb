"""The assumptions of docs/soundness.md, measured on the platform at hand."""

import numba
import numpy as np
import pytest

from proofs.taylor import functions, opcodes, tanh
from proofs.taylor.lanes import LANES, slots
from proofs.taylor.rounding import LIBRARY
from tests.proofs import soundness
from tests.proofs.oracle import mp

REFERENCES = {
    "EXP": mp.exp,
    "LOG": mp.log,
    "SIN": mp.sin,
    "COS": mp.cos,
    "TAN": mp.tan,
    "ATAN": mp.atan,
    "ERF": mp.erf,
    "SOFTPLUS": lambda x: mp.log1p(mp.exp(x)),
    "POWER": lambda x: mp.power(x, -2.7),
}


@numba.njit
def library_value(op, x):
    return functions.value(op, -2.7, x)


@numba.njit
def surveyed(op, exponent, low, high):
    ends = functions.value(op, exponent, low), functions.value(op, exponent, high)
    return functions.survey(op, exponent, low, high, *ends)


@numba.njit
def tanh_and_gaps(rows):
    for index in range(len(rows)):
        each = slots(rows[index])
        each[2], each[3] = tanh.tanh(each[0]), tanh.tanh(each[1])
        each[4], each[5] = tanh.chord_gaps(each[0], each[1], each[2], each[3])


@pytest.mark.parametrize("name", REFERENCES)
def test_the_maths_library_is_well_within_its_allowance(name):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-12, 2.5 if name in ("EXP", "SOFTPLUS") else 18, 400)
    points = np.concatenate([sizes, rng.uniform(0, 7, 400), np.pi / 2 * np.arange(1, 100)])
    if name not in ("LOG", "POWER"):
        points *= rng.choice([-1, 1], len(points))
    for x in points:
        wanted = REFERENCES[name](mp.mpf(x))
        assert abs(library_value(getattr(opcodes, name), x) - wanted) <= LIBRARY / 4 * abs(wanted)


@pytest.mark.parametrize(
    ("name", "exponent"),
    [(name, 0.0) for name in REFERENCES if name != "POWER"]
    + [("POWER", float(exponent)) for exponent in (2, 3, 4, 5, -1, -2, -3, 0.5, 1.5, 2.5, -0.5)],
)
def test_what_the_kernel_believes_of_each_function_against_its_derivatives(name, exponent):
    rng, known = np.random.default_rng(0), 0
    function = (lambda x: x**exponent) if name == "POWER" else REFERENCES[name]
    for centre in np.pi / 2 * np.arange(-4, 6).repeat(2) + rng.normal(0, 0.3, 20):
        low, high = centre - rng.uniform(0, 1.4), centre + rng.uniform(0, 1.4)
        least, most, third, no_inflection = surveyed(getattr(opcodes, name), exponent, low, high)
        if not np.isnan(least):
            known += 1
            rows = [mp.taylor(function, mp.mpf(x), 3) for x in np.linspace(low, high, 7)]
            assert all(least <= row[0] <= most and abs(6 * row[3]) <= 1.01 * third for row in rows)
            assert not (
                no_inflection and min(row[2] for row in rows) < 0 < max(row[2] for row in rows)
            )
    assert known >= 6


def test_our_tanh_and_its_chords():
    rng = np.random.default_rng(0)
    rows = np.zeros((120, 6, LANES))
    rows[:, 0] = rng.choice([-1, 1], (120, LANES)) * 10 ** rng.uniform(-3, 1.6, (120, LANES))
    rows[:, 1] = rows[:, 0] + 0.6 + 10 ** rng.uniform(-2, 3, (120, LANES))
    tanh_and_gaps(rows.reshape(120, -1))
    for low, high, at_low, _, under, over in rows.transpose(0, 2, 1).reshape(-1, 6):
        assert abs(at_low - mp.tanh(low)) <= tanh.TANH_ERROR / 4
        slope = (mp.tanh(high) - mp.tanh(low)) / (mp.mpf(high) - low)
        turn = mp.atanh(mp.sqrt(1 - slope))
        for x in (x for x in (turn, -turn) if low <= x <= high):
            assert under <= mp.tanh(x) - mp.tanh(low) - slope * (x - low) <= over
        assert over - under < 2 or slope < 1e-15


@pytest.mark.parametrize("name", soundness.FUNCTIONS)
def test_the_bound_on_rounding_errors(name):
    soundness.rounding_errors(name, seed=1)
