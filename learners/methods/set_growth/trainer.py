"""The trainer that grows a safe set from an ellipsoid, or from the set of the user's barrier.

A first phase changes the set quickly. Each round then refines it at a thinner margin, and polishes
it, with short steps and a more thorough search, until no sampled condition is close to failing.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from learners.barrier.conditions import BETA
from learners.barrier.diagnostics import advice_on_domain, why_not_provable
from learners.barrier.export import GraphBuilder, with_learned, with_slack
from learners.core.checkpoint import ArrayRecord
from learners.core.data import join
from learners.core.history import TrainingEvent, TrainingHistory
from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.methods.set_growth.ellipsoid import Ellipsoid
from learners.methods.set_growth.given_barrier import fit_given_set
from learners.methods.set_growth.model_error import (
    epsilon_for,
    is_step_inexact,
    largest_model_error,
)
from learners.methods.set_growth.network import QuadraticMlp
from learners.methods.set_growth.optimiser import Phase, Settings, VolumeOptimiser
from learners.methods.set_growth.samples import TrainingStates
from learners.scaled_problem import ScaledProblem, with_counterexamples
from systems.arrays import Floats
from systems.dynamics.transitions import Transitions

# The widths of the hidden layers of q.
_HIDDEN = (16, 16, 16)
_GROWING = Settings(
    margin=0.002,
    penalty_weight=200.0,
    remainder_weight=4e-5,
    step_length=0.06,
    least_damping=0.01,
    band=0.2,
    coarseness=1.3,
)
# A given barrier is far from meeting the conditions, so their penalty starts soft.
_FIRST_REPAIR = _GROWING._replace(margin=0.01, penalty_weight=3.0, least_damping=0.1)
# The settings at the end of the first round.
_REFINED = Settings(
    margin=0.0007,
    penalty_weight=700.0,
    remainder_weight=2e-5,
    step_length=0.006,
    least_damping=0.03,
    band=0.2,
    coarseness=1.0,
)
# The same where (20b) needs a share of the margin, and each box bounds several copies of q.
_REFINED_IF_INEXACT = _REFINED._replace(margin=0.003, remainder_weight=1.5e-4)
# The steps of each phase, at an effort of 1.
_GROWING_STEPS = 100
_REFINING_STEPS = 300
_RELAXING_STEPS = 100
_ENLARGING_STEPS = 200
_POLISHING_STEPS = 25
# The most times that one candidate is polished. It stops when this share of the margin holds.
_MAX_POLISHINGS = 3
_SUFFICIENT_MARGIN = 0.3
# The factors on the margin and on the remainder's weight, for a larger set and a cheaper proof.
_ENLARGING_FACTORS = 0.7, 0.4
_RELAXING_FACTORS = 2.0, 3.0
# The factors for a cheaper proof divide its cost by about this much. To fit it into the budget,
# they are raised to a power in this range, up to this many times.
_RELAXING_GAIN = 4.0
_RELAXING_POWERS = 0.5, 1.5
_MAX_RELAXATIONS = 3
# A box counts as one for up to this many scenarios, and costs this much more in continuous time.
_SCENARIOS_PER_BOX = 2
_CONTINUOUS_TIME_COST = 1.5
# A larger set is worth another proof if it gains this share of the volume.
_LEAST_GAIN = 0.02
# The number of decrease states that a checkpoint keeps.
_STORED_STATES = 4000


class SetGrowthTrainer(Trainer):
    """Maximises the volume of S under the barrier conditions. Q must hold the plant's equations."""

    def __init__(
        self,
        training: Training,
        scaled: ScaledProblem,
        net: QuadraticMlp,
        states: Floats,
        name: str,
        start: Settings,
    ) -> None:
        """Start from `net`, whose boundary is near `states`. `name` begins the stages' names."""
        self.start = start
        self.training = training
        self.scaled = scaled
        self.net = net
        self.samples = TrainingStates.of(states)
        self.history = TrainingHistory(name)
        self.settings = _REFINED_IF_INEXACT if is_step_inexact(scaled.problem) else _REFINED
        self.pace = 1.0
        self.model_error = 0.0
        # The least decrease and the least exclusion that the last search found.
        self.margins = 0.0, 0.0
        self.counterexamples: Transitions | None = None

    @classmethod
    def from_ellipsoid(
        cls, training: Training, scaled: ScaledProblem, ellipsoid: Ellipsoid
    ) -> "SetGrowthTrainer":
        rng = training.rng("growth")
        net = QuadraticMlp.unit_ball(ellipsoid.normalisation, _HIDDEN, rng)
        return cls(training, scaled, net, ellipsoid.states(np.ones(2000), rng), "growth", _GROWING)

    @classmethod
    def from_given_barrier(cls, training: Training, scaled: ScaledProblem) -> "SetGrowthTrainer":
        net, boundary = fit_given_set(scaled, _HIDDEN, training.rng("given"))
        return cls(training, scaled, net, boundary, "given", _FIRST_REPAIR)

    def first(self) -> Candidate:
        self._train("grow", "Growing the safe set", Phase(_GROWING_STEPS, self.start, _GROWING))
        return self._refined("Training", _REFINING_STEPS, _GROWING)

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        self.history = self.history.after(TrainingEvent.REPAIR)
        found = self.training.sampler.at(states, inputs)
        known = self.counterexamples
        self.counterexamples = found if known is None else join(known, found)
        self.scaled = with_counterexamples(self.scaled, found)
        self.samples = self.samples.joined(np.vstack([states, found.next_states]))
        return self._polished("Repairing")

    def relaxed(self) -> Candidate | None:
        self.history = self.history.after(TrainingEvent.RELAX)
        return self._with_margins(_RELAXING_FACTORS, "Widening the margins", _RELAXING_STEPS)

    def within_budget(
        self, candidate: Candidate, share_of_budget: Callable[[Candidate], float]
    ) -> Candidate | None:
        while not candidate.expected_failure:
            excess = self._cost_of_a_box * share_of_budget(candidate)
            if excess <= 1 or self.history.events.count(TrainingEvent.RELAX) >= _MAX_RELAXATIONS:
                break
            if TrainingEvent.THIN_MARGIN in self.history.events:
                return None  # The set with the wider margin is proved already.
            if (cheaper := self._cheaper(excess)) is None:
                break
            candidate = cheaper
        return candidate

    @property
    def _cost_of_a_box(self) -> float:
        """Roughly the time that a box takes, relative to one of a plant with no uncertainty."""
        scenarios = max(self.scaled.scenario_count / _SCENARIOS_PER_BOX, 1)
        return scenarios * (_CONTINUOUS_TIME_COST if self.scaled.problem.derivatives else 1)

    def _cheaper(self, excess: float) -> Candidate | None:
        """Retrain for a proof `excess` times as cheap. If no safe set survives that, undo it."""
        power = float(np.clip(np.log(1.5 * excess) / np.log(_RELAXING_GAIN), *_RELAXING_POWERS))
        factors = _RELAXING_FACTORS[0] ** power, _RELAXING_FACTORS[1] ** power
        self.history = self.history.after(TrainingEvent.RELAX)
        before = dict(vars(self))
        with suppress(NoSafeSetError):
            candidate = self._with_margins(factors, "Widening the margins", _RELAXING_STEPS)
            if not candidate.expected_failure and (candidate.epsilon or 0) < self.margins[0]:
                return candidate
        vars(self).update(before)
        return None

    def enlarged(self, thinner: bool) -> Candidate | None:
        if not thinner:
            return None
        self.history = self.history.after(TrainingEvent.THIN_MARGIN)
        proved = self.net
        candidate = self._with_margins(_ENLARGING_FACTORS, "Enlarging", _ENLARGING_STEPS)
        has_grown = self._volume(self.net) > (1 + _LEAST_GAIN) * self._volume(proved)
        return candidate if has_grown and not candidate.expected_failure else None

    def _with_margins(self, factors: tuple[float, float], task: str, steps: int) -> Candidate:
        """Train on, until the margin and the remainder's weight have changed by these factors."""
        start = self.settings._replace(
            penalty_weight=_GROWING.penalty_weight,
            step_length=_GROWING.step_length,
            least_damping=_GROWING.least_damping,
        )
        self.settings = self.settings._replace(
            margin=self.settings.margin * factors[0],
            remainder_weight=self.settings.remainder_weight * factors[1],
        )
        return self._refined(task, steps, start)

    def _refined(self, task: str, steps: int, start: Settings) -> Candidate:
        self._train("refine", task, Phase(steps, start._replace(coarseness=1.0), self.settings))
        return self._polished("Removing the last violations")

    def _polished(self, task: str) -> Candidate:
        """Take short steps until a search finds enough of the margin everywhere, and export q."""
        first = self.settings._replace(
            step_length=0.003, least_damping=0.1, band=0.04, coarseness=0.8
        )
        last = first._replace(step_length=0.0005, least_damping=0.5)
        phase = Phase(_POLISHING_STEPS, first, last, searches=2, adapts=False)
        for attempt in range(_MAX_POLISHINGS):
            self._train(f"polish {attempt}", task, phase)
            margin = self.pace * self.settings.margin
            spare = min(self.margins[0] - self.model_error, self.margins[1])
            if spare > _SUFFICIENT_MARGIN * margin:
                break
        shared = float(np.clip(spare, _SUFFICIENT_MARGIN * margin, margin))
        epsilon = epsilon_for(self.scaled.problem, self.model_error, shared)
        candidate = self._candidate(epsilon)
        if spare > 0:
            return candidate
        failure = why_not_provable(self.scaled, self.model_error, self.margins[0], margin)
        return replace(candidate, expected_failure=failure)

    def _candidate(self, epsilon: float) -> Candidate:
        """Export q and Q. Adding a level to both gives the paper's form, S = {q ≤ 2ε/(1−β)}."""
        scaled = self.scaled
        level = 2 * epsilon / (1 - BETA)
        state: GraphBuilder = partial(self.net.node, shift=level)
        functions = {"state": state, "state_action": with_slack(scaled, state, level)}
        table = {"beta": BETA, "actions": scaled.actions.tolist()}
        problem = with_learned(self.training.problem, functions, scaled.model, **table)
        boundary = self.samples.boundary
        return Candidate(
            problem, epsilon, advice_on_domain(scaled, boundary) if len(boundary) else ""
        )

    def _train(self, name: str, task: str, phase: Phase) -> None:
        """Run a phase as a checkpointed stage."""
        steps = max(self.training.options.scale_by_effort(phase.steps), 8)
        compute = partial(self._optimise, phase._replace(steps=steps), task)
        self.training.stage(f"{self.history.key}: {name}", compute, self._restore)
        if not len(self.samples.decrease_states):
            raise NoSafeSetError("The safe set vanished under the barrier conditions.")

    def _optimise(self, phase: Phase, task: str, rng: np.random.Generator) -> ArrayRecord:
        optimiser = VolumeOptimiser(self.scaled, self.net, self.samples, rng, self.pace)
        optimiser.search(phase.first)
        optimiser.model_error = self._model_error(optimiser)
        optimiser.run(phase, partial(self.training.progress, task))
        net = optimiser.net
        samples = optimiser.samples
        # The conditions outside S only steady the training, so they do not count here.
        decrease = -samples.residuals[net(samples.decrease_states) < 0.02].max(initial=-1.0)
        exclusion = net(samples.exclusion_states).min(initial=1.0)
        return {
            **net.record(),
            "actions": optimiser.scaled.actions,
            "decrease": samples.decrease_states[:_STORED_STATES],
            "exclusion": samples.exclusion_states,
            "separation": samples.separation_states,
            "boundary": samples.boundary,
            "figures": np.array(
                [optimiser.pace, self._model_error(optimiser), decrease, exclusion]
            ),
        }

    def _restore(self, record: ArrayRecord) -> None:
        count = len(self.scaled.region)
        self.net = self.net.restored(record)
        actions = record["actions"].reshape(-1, len(self.scaled.problem.inputs))
        self.scaled = replace(self.scaled, actions=actions)
        self.samples = replace(
            TrainingStates.of(record["decrease"].reshape(-1, count)),
            exclusion_states=record["exclusion"].reshape(-1, count),
            separation_states=record["separation"].reshape(-1, count),
            boundary=record["boundary"].reshape(-1, count),
        )
        self.pace, self.model_error, decrease, exclusion = record["figures"].reshape(4).tolist()
        self.margins = decrease, exclusion

    def _model_error(self, optimiser: VolumeOptimiser) -> float:
        """Return what ε must cover in (20b), with an allowance for what the search missed."""
        boundary = self.scaled.problem.states.clip(optimiser.samples.boundary)
        return 1.3 * largest_model_error(
            self.scaled,
            self.training.sampler,
            optimiser.net,
            boundary,
            optimiser.rng,
            self.counterexamples,
        )

    def _volume(self, net: QuadraticMlp) -> float:
        """Estimate the volume of {net ≤ 0}, as a share of the region around the constraints."""
        states = self.scaled.region.sample(300_000, self.training.rng("volume"))
        return float(np.mean(net(states) <= 0))
