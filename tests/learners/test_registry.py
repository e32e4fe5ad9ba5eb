import dataclasses
import inspect
import subprocess
import sys

import pytest

import certify
from certify.cli import learning
from learners.core.options import LearningOptions
from learners.methods.distance_fit import estimators, trainer
from learners.registry import learning_options, trainer_for
from systems.errors import InputError
from tests.learners.plants import problem_of, training_of


@pytest.mark.parametrize(
    ("count", "estimator"), [(4, estimators.from_grid), (5, estimators.from_q_learning)]
)
def test_discounted_fqi_uses_a_grid_for_at_most_four_states(count, estimator, monkeypatch):
    monkeypatch.setattr(trainer, "DistanceFitTrainer", lambda training, chosen: chosen)
    names = "xabcd"[:count]
    problem = problem_of(
        states={name: [-10, 10] for name in names},
        dynamics={name: f"0.5*{name} + u" for name in names},
    )
    assert trainer_for(training_of(problem, learner="fqi", discount=0.99)) is estimator


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": "fq"}, "no learner 'fq'"),
        ({"learner": "expert", "discount": 0.9}, "the learners td and fqi"),
        ({"features": "radial"}, "the learner linear"),
    ],
)
def test_options_must_suit_the_learner(options, message):
    with pytest.raises(InputError, match=message):
        learning_options(options)


@pytest.mark.parametrize("function", [certify.run, certify.learn, learning.run, learning.learn])
def test_every_learning_option_is_a_parameter_with_the_same_default(function):
    parameters = inspect.signature(function).parameters
    defaults = dataclasses.asdict(LearningOptions())
    assert {name: parameters[name].default for name in defaults} == defaults


def test_checking_the_options_imports_no_numerical_library():
    code = (
        "import sys, learners.registry; learners.registry.learning_options({'learner': 'td'}); "
        "print(sorted({'numpy', 'torch'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
