"""The model `none` under Theorem 2: another trainer learns q, and Q is then regressed on q(x⁺).

The strict-decrease margin of q must cover the errors of that regression, in both directions. Where
it does not, the margin is widened and both are trained again.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from learners.barrier.model_based_trainer import ModelBasedTrainer
from learners.barrier.model_error import model_error
from learners.barrier.violation_search import ViolationSearch
from learners.core.checkpoint import ArrayRecord
from learners.core.trainer import Candidate, Trainer, Training
from learners.methods.direct_q.network import extended_copy, fit_record, restored_fit
from learners.methods.direct_q.next_value import FitErrors, NextValue
from learners.methods.direct_q.regression import FitBudget, fit_minimax
from learners.methods.distance_fit.trainer import DistanceFitTrainer
from learners.methods.handover import HandoverTrainer
from learners.nn.mlp import Mlp
from systems.arrays import Floats

# The first margin of the distance fit, as a multiple of its margin when Q holds a model.
_MARGIN_FACTOR = 3.0
# The neurons that each layer of Q's network has beyond those of q.
_EXTRA_NEURONS = 6
# The most rounds of one fit at an effort of 1, and its labelled points for each state and input.
_ROUNDS = 30
_POINTS = 10_000
# The largest error that the margin can cover, and that at which the fit ends, as shares of it.
_TOLERANCE = 0.35
_GOAL = 0.15
# ε covers this multiple of the largest shortfall found, and at least this share of the decrease.
_PADDING = 1.2
_LEAST_SHARE = 0.6
# A candidate is worth a proof if ε leaves this share of the margin for (20a).
_LEAST_SPARE = 0.15
# The most times that the margin is widened for one candidate.
_MAX_WIDENINGS = 2

_TOO_INACCURATE = (
    "Q misses q at the next state by more than the margin allows. Jumps, sharp kinks and many "
    "states do that. Raise the effort, or let Q hold a model."
)


class DirectTrainer(Trainer):
    """Passes each request on to the trainer of q, and fits Q to the q that comes back."""

    def __init__(self, training: Training, of_state: Trainer) -> None:
        self.training = training
        self.of_state = of_state
        if isinstance(self._source, DistanceFitTrainer):
            self._source.proof_margin *= _MARGIN_FACTOR
        self.net: Mlp | None = None
        # The rows (x, u) at which the last fit was worst, or at which a proof failed.
        self.hard_pairs = np.empty((0, len(training.problem.states * training.problem.inputs)))
        self.fits = 0
        # The error of the last fit, as a share of the margin.
        self.relative_error = 1.0

    def first(self) -> Candidate:
        return self._with_enough_margin(self.of_state.first())

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        self.hard_pairs = np.vstack([np.hstack([states, inputs]), self.hard_pairs])
        trained = self.of_state.repaired(states, inputs)
        return trained and self._with_enough_margin(trained)

    def relaxed(self) -> Candidate | None:
        trained = self.of_state.relaxed()
        return trained and self._fitted(trained)

    def enlarged(self, thinner: bool) -> Candidate | None:
        """Thin the margin only if the last fit was accurate enough for half of it."""
        trained = self.of_state.enlarged(thinner and self.relative_error <= 1.3 * _GOAL)
        candidate = trained and self._fitted(trained)
        return None if candidate is None or candidate.expected_failure else candidate

    @property
    def _source(self) -> ModelBasedTrainer:
        """The trainer that holds q."""
        trainer = self.of_state
        trainer = trainer.trainer if isinstance(trainer, HandoverTrainer) else trainer
        assert isinstance(trainer, ModelBasedTrainer)
        return trainer

    def _with_enough_margin(self, trained: Candidate) -> Candidate:
        """Fit Q. While its error is all that stands in the way, widen the margin and fit again."""
        candidate = self._fitted(trained)
        for _ in range(_MAX_WIDENINGS):
            if candidate.expected_failure != _TOO_INACCURATE:
                break
            candidate = self.relaxed() or candidate
        return candidate

    def _fitted(self, trained: Candidate) -> Candidate:
        """Fit Q to the present q, for which `trained` holds the advice, and choose ε."""
        source = self._source
        margin = source.proof_margin
        regression = NextValue(
            source.scaled, source.net, source.box, source.net.normalisation, _TOLERANCE * margin
        )
        inputs = self.training.problem.inputs
        start = self.net or extended_copy(
            source.net, inputs, _EXTRA_NEURONS, self.training.rng("Q")
        )
        self.fits += 1
        self.net, self.hard_pairs, errors = self.training.stage(
            f"direct Q {self.fits}", partial(self._fit, start, regression), partial(_read, start)
        )
        self.relative_error = errors.shortfall / margin
        allowed = max(_PADDING * errors.shortfall, _LEAST_SHARE * errors.decrease)
        failure = ""
        if errors.decrease - allowed < _LEAST_SPARE * margin:
            failure = trained.expected_failure or _TOO_INACCURATE
            # (20a) comes first, since a test on samples may still pass (20b).
            allowed = _LEAST_SHARE * max(errors.decrease, 0.0)
        candidate = regression.candidate(source.net.node, self.net, allowed)
        return replace(candidate, advice=trained.advice, expected_failure=failure)

    def _fit(self, start: Mlp, regression: NextValue, rng: np.random.Generator) -> ArrayRecord:
        training = self.training
        source = self._source
        budget = FitBudget(
            max(training.options.scale_by_effort(_ROUNDS), 3),
            _POINTS * len(regression.domain),
            _GOAL * source.proof_margin,
        )
        on_progress = partial(training.progress, "Fitting Q to transitions")
        net, hard_pairs = fit_minimax(start, regression, self.hard_pairs, budget, rng, on_progress)
        shortfall, decrease = regression.errors(net, hard_pairs, rng)
        # The labels miss some of the uncertainty, and from a log they carry the error of g.
        search = ViolationSearch(source.scaled, source.box, source.net, rng)
        shortfall += model_error(search, training.sampler, source.counterexamples)
        return {**fit_record(net, hard_pairs), "errors": np.array([shortfall, decrease])}


def _read(start: Mlp, record: ArrayRecord) -> tuple[Mlp, Floats, FitErrors]:
    return *restored_fit(start, record), FitErrors(*record["errors"].reshape(2).tolist())
