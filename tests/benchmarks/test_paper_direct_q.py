from pathlib import Path

import numpy as np
import pytest

import certify
from benchmarks.paper import direct_q, sizes
from systems.expressions.evaluation import Function

CERTIFICATE = Path(__file__).parents[2] / "examples/vehicle/certificate.sacbf"


def test_the_direct_q_tightens_the_safe_set_and_is_only_statistical():
    given = certify.Certificate.load(CERTIFICATE)
    result = direct_q.direct_result(given, sizes.QUICK)
    assert (result.status, result.terms.rule) == ("statistical", "theorem2")
    assert "predicts no next state" in result.network_notes["state_action_net"][0]
    states = given.problem.states.sample(200, np.random.default_rng(0))
    before, after = (
        Function([each.barrier.state], given.problem.states.names)(states) - each.terms.level
        for each in (given, result.certificate)
    )
    assert after == pytest.approx(before + 0.06, abs=1e-9)
