"""The quadrotors' shipped certificates, against dynamics that are written out again."""

import math
from pathlib import Path

import numpy as np
import pytest

import certify
from benchmarks.lookahead.__main__ import closed_loop, loop_of
from benchmarks.lookahead.quadrotors import QUADROTORS

EXAMPLES = Path(__file__).parents[2] / "examples"
EACH = pytest.mark.parametrize("name", QUADROTORS)


def safety_of(name):
    return certify.SafetyFilter.load(EXAMPLES / name / "certificate.sacbf")


@pytest.mark.parametrize(("name", "share"), [("quadrotor2d", 0.77), ("quadrotor3d", 0.53)])
def test_the_certificate_is_for_the_built_in_and_checks(name, share):
    result = certify.check(
        EXAMPLES / name / "certificate.sacbf", problem=certify.load_problem(name)
    )
    assert result.status == "proved"
    assert result.safe_fraction > share


@EACH
def test_hostile_runs_are_safe_and_certified(name):
    safety = safety_of(name)
    box = safety.certificate.problem.inputs
    for run, start in enumerate(safety.sample(4)):
        steps = closed_loop(loop_of(safety), QUADROTORS[name], box, start, run, 150)
        assert {each[0] for each in steps} <= {"passed", "corrected", "fallback"}


@EACH
def test_a_mild_reference_in_the_middle_passes_unchanged(name):
    plant = QUADROTORS[name]
    safety = safety_of(name)
    loop = safety.loop()
    state = np.add(plant.low, plant.high) / 2
    for step in range(100):
        waves = np.cos(0.3 * step * np.linspace(1, 1.2, len(plant.hover)))
        reference = plant.hover + 0.005 * safety.certificate.problem.inputs.width * waves
        decision = loop.step(state, reference)
        assert (decision.status, decision.input.tolist()) == ("passed", reference.tolist())
        state = plant.step(state, reference, math)
