"""Equilibria, linearisations and regulators, against answers worked out by hand."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

from certify import make_problem
from systems.dynamics.equilibrium import NoEquilibriumError, NominalPlant


def cart(acceleration="u - 0.5", safe=("0 <= p <= 2", "abs(v) <= 1")):
    return NominalPlant(
        make_problem(
            states={"p": (-0.5, 2.5), "v": (-2, 2)},
            inputs={"u": (-1, 1)},
            dynamics={"p": "p + 0.1*v", "v": f"v + 0.1*({acceleration})"},
            constraints={"safe": list(safe)},
        )
    )


def test_the_best_centred_equilibrium_comes_first():
    first, *others = cart().equilibria()
    assert first.state == pytest.approx([1, 0], abs=0.03)
    assert first.input == pytest.approx([0.5])
    assert len(others) >= 3
    assert all(0 < each.state[0] < 2 and abs(each.state[1]) < 1e-9 for each in others)


def test_a_named_equilibrium_comes_first():
    assert cart().equilibria({"p": 0.3})[0].state == pytest.approx([0.3, 0], abs=1e-6)


def test_equilibria_avoid_an_obstacle_and_lie_on_both_its_sides():
    found = cart(safe=("0 <= p <= 2", "abs(p - 1) >= 0.4")).equilibria()
    assert all(abs(each.state[0] - 1) > 0.4 for each in found)
    assert (found[0].state[0] - 1) * (found[1].state[0] - 1) < 0


def test_a_plant_that_cannot_rest_is_told_so():
    with pytest.raises(NoEquilibriumError, match="no equilibrium was found"):
        cart("u - 1.5").equilibria()


def test_a_plant_that_feedback_cannot_move_is_told_so():
    plant = cart("p - 1 + 0*u")
    with pytest.raises(NoEquilibriumError, match="no linear feedback stabilises"):
        plant.regulator(plant.equilibria()[0])


def test_a_pendulum_is_linearised_and_held_across_its_seam():
    plant = NominalPlant(
        make_problem(
            sample_time=0.05,
            states={"theta": {"range": ["-pi", "pi"], "periodic": True}, "omega": (-5, 5)},
            inputs={"u": (-3, 3)},
            parameters={"mass": (1, 3)},
            derivatives={"theta": "omega", "omega": "-9*sin(theta) + u/mass"},
            constraints={"safe": ["abs(omega) <= 4"]},
        )
    )
    upright = plant.equilibria({"theta": math.pi})[0]
    assert abs(upright.state[0]) == pytest.approx(math.pi, abs=1e-3)
    gain, _, a, b = plant.regulator(upright)
    exact = expm(0.05 * np.array([[0, 1, 0], [9, 0, 0.5], [0, 0, 0]]))
    assert np.hstack([a, b]) == pytest.approx(exact[:2], abs=1e-6)
    assert np.abs(np.linalg.eigvals(exact[:2, :2] + exact[:2, 2:] @ gain)).max() < 1
