"""The preset `paper`: the paper's plain losses, network sizes and optimiser, for comparison.

Q is one network of (x, u). There are no margins and no repair, so a proof seldom succeeds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from learners.barrier.export import clipped_expert, with_learned
from learners.core.checkpoint import ArrayRecord
from learners.core.data import state_action_pairs
from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.methods.known_cbf.parameters import KnownCbf
from learners.nn.gradient_descent import TorchMlp, minimise_loss, tensor
from learners.nn.mlp import Mlp
from learners.nn.momentum import MomentumSgd
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import scale_problem
from learners.viability.expert_rollouts import expert_estimate, expert_policy
from learners.viability.q_learning import fit_bellman
from systems.arrays import Bools, Floats
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function

# The widths of the hidden layers of q and of Q.
STATE_LAYERS = (64, 64, 32)
STATE_ACTION_LAYERS = (128, 128, 32)
# The β of condition (20a) in the expert-guided loss.
BETA = 0.1
# The weights in that loss of a q below its floor, of (20a) and of (20b).
_PENALTIES = (1.0, 10.0, 10.0)
# The size of the data at an effort of 1, the passes over it, and the size of a batch.
_TRANSITIONS = 200_000
EPOCHS = 10
BATCH = 256


class PaperTrainer(Trainer):
    """Trains once by SGD, on the paper's loss for the chosen learner."""

    def __init__(self, training: Training) -> None:
        self.training = training
        self.problem = training.problem
        self.scaled = scale_problem(training, training.rng("setting"))
        self.constraint = Function([self.problem.constraint], self.problem.states.names)
        self.rows = training.options.scale_by_effort(_TRANSITIONS)
        self.steps = EPOCHS * self.rows // BATCH

    def first(self) -> Candidate:
        problem = self.problem
        learner = self.training.options.learner
        table: dict[str, Any] = {"actions": self.scaled.actions.tolist()}
        compute = self._q_learning
        if learner == "expert":
            table = {"beta": BETA, "expert": clipped_expert(problem)}
            compute = self._imitate
        elif learner == "supervised":
            known = KnownCbf.of(self.training, self.scaled.model, 0.0)
            table = known.table()
            compute = partial(self._regress, known)
        widths = {"state_action": len(problem.states * problem.inputs)}
        if learner == "expert":
            widths = {"state": len(problem.states), **widths}

        def read(record: ArrayRecord) -> dict[str, Mlp]:
            return {key: Mlp.of_record(record, width, f"{key} ") for key, width in widths.items()}

        nets = self.training.stage("paper", compute, read)
        return Candidate(with_learned(problem, {k: net.node for k, net in nets.items()}, **table))

    def _draw(self, rng: np.random.Generator) -> tuple[Transitions, Mlp]:
        """Return uniformly drawn transitions, and an untrained Q."""
        states = self.problem.states
        inputs = self.problem.inputs
        data = self.training.sampler.draw(states.sample(self.rows, rng), rng)
        return data, Mlp.random(Normalisation.of_box(states * inputs), STATE_ACTION_LAYERS, rng)

    def _q_learning(self, rng: np.random.Generator) -> ArrayRecord:
        """Train Q on the safety Bellman equation, with h in the problem's own units."""
        data, start = self._draw(rng)
        net = fit_bellman(
            self.training,
            self.scaled,
            data,
            lambda x: self.constraint(x)[:, 0],
            start,
            self.steps,
            rng,
        )
        return _finite(net).record("state_action ")

    def _regress(self, known: KnownCbf, rng: np.random.Generator) -> ArrayRecord:
        """Fit Q to max{h(x), B(x⁺)/β}, for a known CBF B."""
        data, start = self._draw(rng)
        net = TorchMlp(start)
        following = known.values(data.next_states + self.problem.disturbance.centre) / known.beta
        targets = tensor(np.maximum(self.constraint(data.states)[:, 0], following))
        points = net.inputs(state_action_pairs(data))

        def loss(step: int) -> torch.Tensor:
            rows = rng.integers(len(data), size=BATCH)
            return ((net(points[rows]) - targets[rows]) ** 2).mean()

        minimise_loss(
            net.parameters, loss, self.steps, use_sgd=True, on_progress=self._report_progress
        )
        return _finite(net.frozen()).record("state_action ")

    def _imitate(self, rng: np.random.Generator) -> ArrayRecord:
        """Train q and Q on the set S₀ that the expert keeps safe."""
        scaled = self.scaled
        problem = self.problem
        data, action = self._draw(rng)
        inside = expert_estimate(scaled, rng, self.training.sampler.query).contains(data.states)
        state = Mlp.random(Normalisation.of_box(problem.states), STATE_LAYERS, rng)
        chosen = problem.inputs.clip(expert_policy(scaled)(data.states))
        data = replace(data, next_states=problem.wrap(data.next_states))
        samples = ExpertSamples(data, chosen, inside, floor=np.where(inside, -np.inf, 0.0))
        return imitate(samples, state, action, rng, self.steps, on_progress=self._report_progress)

    def _report_progress(self, share: float) -> None:
        self.training.progress("Training on the paper's loss", share)


@dataclass(frozen=True, eq=False)
class ExpertSamples:
    """Transitions, with what the expert-guided loss needs to know of each."""

    data: Transitions
    # The expert's input at each state.
    chosen: Floats
    # Whether each state is in S₀.
    inside: Bools
    # The least value that q should have at each state. The paper asks for 0 outside S₀.
    floor: Floats


def imitate(
    samples: ExpertSamples,
    state_net: Mlp,
    action_net: Mlp,
    rng: np.random.Generator,
    steps: int,
    *,
    beta: float = BETA,
    size_weight: float = 1.0,
    on_progress: Callable[[float], None],
) -> ArrayRecord:
    """Train q and Q on the expert-guided loss.

    The loss is `size_weight` times the mean of q, which enlarges the safe set. To that it adds
    squared penalties for a q below its floor, and for violations of (20a) and (20b) on S₀.
    """
    data = samples.data
    state = MomentumSgd(state_net)
    action = MomentumSgd(action_net)
    floor = samples.floor.astype(np.float32)
    now = state.inputs(data.states)
    later = state.inputs(data.next_states)
    sampled_pairs = action.inputs(state_action_pairs(data))
    expert_pairs = action.inputs(np.hstack([data.states, samples.chosen]))
    by_floor, by_feasible, by_invariant = (2 * weight / BATCH for weight in _PENALTIES)
    with np.errstate(all="ignore"):  # Divergence is reported below.
        for step in range(steps):
            on_progress(step / steps)
            rows = rng.integers(len(data), size=BATCH)
            is_inside = samples.inside[rows]
            inside = rows[is_inside]
            values = state.forward(np.vstack([now[rows], later[inside]]))
            value = values[:BATCH]
            pairs = np.vstack([expert_pairs[inside], sampled_pairs[inside]])
            expert, sampled = action.forward(pairs).reshape(2, len(inside))
            # The derivative of each penalty by its violation, and then of the loss by q(x).
            feasible = by_feasible * np.maximum(expert - beta * value[is_inside], 0)
            invariant = by_invariant * np.maximum(values[BATCH:] - sampled, 0)
            by_value = size_weight / BATCH - by_floor * np.maximum(floor[rows] - value, 0)
            by_value[is_inside] -= beta * feasible
            state.step(np.concatenate([by_value, invariant]))
            action.step(np.concatenate([feasible, -invariant]))
    state_record = _finite(state.frozen()).record("state ")
    return {**state_record, **_finite(action.frozen()).record("state_action ")}


def _finite(net: Mlp) -> Mlp:
    if not np.isfinite(net.weights).all():
        raise NoSafeSetError(
            "Training on the paper's loss diverged, as it does when h is large in the problem's "
            "units. Use the default preset, which scales it."
        )
    return net
