"""A direct Q for the vehicle: a network of (x, u) that predicts no next state, as in the paper.

    result = direct_result(certify.Certificate.load(path), sizes.FULL)
    safety = certify.SafetyFilter(result.certificate, allow_statistical=True)

It takes the q of a proved certificate, tightens its safe set, and fits Q to transitions by the code
of `--model none`. That q was trained with too thin a margin for the error of such a fit, so the
result is statistical: violations are tolerated up to `TOLERATED_RATE`, in single steps and in whole
runs. `result.message` states the bounds, and `result.certificate` is None if one exceeds that rate.

`sizes.FULL` takes about 2 CPU minutes. `sizes.QUICK` takes seconds, tolerates a rate of one half,
and makes no closed-loop runs.
"""

import math
from dataclasses import dataclass

import numpy as np

import certify
from benchmarks.paper.sizes import FULL, Sizes
from learners.core.options import LearningOptions
from learners.core.threads import one_thread
from learners.methods.direct_q.network import extended_copy
from learners.methods.direct_q.next_value import NextValue
from learners.methods.direct_q.regression import FitBudget, Labels, Regression, fit_minimax
from learners.nn.input_features import FeatureMap
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from learners.preparation import prepare
from learners.scaled_problem import scale_problem
from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.progress import silent

# The rate that each bound must reach: of single steps, and of closed-loop runs.
TOLERATED_RATE = 0.01

# The widths of the hidden layers of the copy of q, and the neurons that Q has beyond them.
_HIDDEN = (60, 56, 40)
_EXTRA_NEURONS = 12
# The rounds of the two full fits, and their labelled points.
_COPY_ROUNDS = 20
_ROUNDS = 60
_POINTS = 100_000
# The error of Q that is aimed at on the boundary of the safe set, in units of q.
_TOLERANCE = 0.02
# q is raised by this. The proved set reaches the limits of speed and heading, so without a
# tightening the least error of Q would break them.
_TIGHTENING = 3 * _TOLERANCE
# The closed-loop runs of the full test, and their steps.
_RUNS = 1000
_HORIZON = 200


@dataclass(frozen=True)
class _CopyOfBarrier:
    """The regression of q itself, at the states that `next_value` draws."""

    next_value: NextValue

    @property
    def domain(self) -> Box:
        return self.next_value.scaled.problem.states

    def draw(self, count: int, rng: np.random.Generator) -> Labels:
        return self.near(self.next_value.draw_states(count, rng))

    def near(self, pairs: Floats) -> Labels:
        values = self.next_value.state(pairs)
        return Labels(pairs, values, 1 / (1 + 2 * values**2))


def direct_result(certificate: certify.Certificate, sizes: Sizes) -> certify.Result:
    """Fit a direct Q to the certificate's q, and test Theorem 2 on fresh samples and runs."""
    scale = sizes.samples / FULL.samples
    is_full = scale >= 1
    problem = certificate.problem
    names = problem.states.names
    barrier = certificate.barrier.state - certificate.terms.level + _TIGHTENING
    function = Function([barrier], names)

    def values(states: Floats) -> Floats:
        rows = problem.wrap(states.reshape(-1, len(names)))
        return function(rows).reshape(states.shape[:-1])

    def node(vector: Node) -> Node:
        return graph.substitute(barrier, dict(zip(names, vector.args, strict=True)))

    training = prepare(problem, None, LearningOptions(learner="fqi", model="none"), None, silent)
    rng = training.rng("direct Q")

    def fitted(start: Mlp, target: Regression, rounds: int) -> Mlp:
        budget = FitBudget(
            math.ceil(scale * rounds), _POINTS if is_full else _POINTS // 10, goal=0.0
        )
        no_points = np.empty((0, len(target.domain)))
        return fit_minimax(start, target, no_points, budget, rng, lambda _: None)[0]

    with one_thread():
        scaled = scale_problem(training, rng)
        normalisation = Normalisation.of_box(scaled.region, problem.periods)
        regression = NextValue(scaled, values, scaled.region, normalisation, _TOLERANCE)
        # The fit of Q starts from a network for q. The certificate's q may have any structure, so a
        # copy of it is trained first. That copy is no part of the result.
        features = FeatureMap(() if "psi" in problem.periodic else (names.index("psi"),))
        copy = Mlp.random(normalisation, _HIDDEN, rng, features)
        copy = fitted(copy, _CopyOfBarrier(regression), _COPY_ROUNDS)
        net = fitted(extended_copy(copy, problem.inputs, _EXTRA_NEURONS, rng), regression, _ROUNDS)
    # The largest ε makes the filter most cautious. (20a) limits it, and gets half of the rate.
    states = scaled.region.sample(_POINTS, rng)
    decreases = regression.decreases(net, states[values(states) <= 0])
    allowed_error = max(float(np.quantile(decreases, TOLERATED_RATE / 2)), 0.0)
    candidate = regression.candidate(node, net, allowed_error)
    return certify.certify(
        candidate.problem,
        method="sampling",
        epsilon=candidate.epsilon,
        samples=math.ceil(scale * _POINTS),
        max_violation_rate=TOLERATED_RATE if is_full else 0.5,
        trajectories=_RUNS if is_full else 0,
        horizon=_HORIZON,
        workers=1,
    )
