"""From any state in a proved S, any admitted input stays in S: in real arithmetic, by mpmath."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from certify import testing
from tests.certify.runtime.builders import NAMES, safety
from tests.certify.runtime.exact import exact


@pytest.mark.parametrize("name", NAMES)
def test_any_admitted_input_keeps_any_safe_state_safe(name):
    filtered = safety(name)
    certificate = filtered.certificate
    problem, barrier = certificate.problem, certificate.barrier
    names = problem.states.names

    @settings(max_examples=50, deadline=None, database=None)
    @given(
        testing.safe_states(filtered) | testing.boundary_states(filtered),
        testing.disturbances(filtered),
        st.data(),
    )
    def stays(state, disturbance, data):
        point = [*state, *data.draw(testing.admitted_inputs(filtered, state))]
        after = [
            exact(node, names + problem.inputs.names, point) + push
            for node, push in zip(problem.dynamics, disturbance, strict=True)
        ]
        assert all(problem.states.low <= after)
        assert all(problem.states.high >= after)
        assert exact(barrier.state, names, after) <= certificate.terms.level
        assert exact(problem.constraint, names, after) <= 0

    stays()
