import pytest

import certify
from certify.cli.summary import summarise
from certify.synthesis import learning_error
from certify.synthesis.deadline import Deadline
from certify.synthesis.sampling_options import SamplingOptions
from certify.synthesis.verifier import Verifier
from learners.core.options import LearningOptions
from systems.progress import silent
from tests.certify.known import known


@pytest.mark.parametrize("is_affordable", [True, False])
def test_a_known_learning_error_is_bracketed(is_affordable, monkeypatch):
    monkeypatch.setattr(learning_error, "seems_affordable", lambda *_: is_affordable)
    problem = known()  # Its least ε is 0.02.
    loose = certify.certify(problem, epsilon=0.04, workers=1)
    verifier = Verifier(
        problem, None, LearningOptions(model="none"), Deadline(None, silent), 1, SamplingOptions()
    )
    result = learning_error.with_learning_error(loose, verifier, seed=0)
    assert result.status == "proved"
    assert 0.0199 < result.epsilon_lower == result.certificate.epsilon_lower <= 0.02
    assert result.epsilon == pytest.approx(0.0203 if is_affordable else 0.04, rel=0.005)
    assert result.terms == result.certificate.terms
    assert result.tightening == pytest.approx(5 * result.epsilon)
    assert result.sampled_epsilon.epsilon == pytest.approx(0.022, rel=0.005)
    assert "No part of the proof: sampling alone gives ε = 0.022." in summarise(result)
