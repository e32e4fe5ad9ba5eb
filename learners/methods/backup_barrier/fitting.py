"""Fit the network to the labels, in rounds that each add the examples that matter most."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from learners.core.data import sample_with_faces
from learners.core.trainer import Training
from learners.methods.backup_barrier.backup import BATCH
from learners.methods.backup_barrier.hostile import hostile_states
from learners.methods.backup_barrier.labels import CUT_OFF, Examples, Labeller, join
from learners.methods.backup_barrier.network import BarrierNetwork
from learners.methods.backup_policy.plant import Singles
from learners.nn.gradient_descent import Soap
from learners.scaled_problem import bounding_box
from systems.arrays import Bools, Floats

# These counts are for an effort of 1.
_FIRST_EXAMPLES = 2**16
_ROUND_EXAMPLES = 2**14  # Of each kind, in each round.
_ROUND_STEPS = 800
_CALIBRATION_BATCHES = 3  # Of hostile runs, on which the safe set is drawn in at the end.
_GENERATIONS = 20  # Of each round's local search.
_HOSTILE_STEPS = 150  # The length of a hostile run.

_HOSTILE_STEP_LIMITS = (25, 400)
_SEARCHES = 512  # The local searches that advance together.
_BATCH = 768
_HARD = 192  # Of each batch, the examples that are drawn by their loss.
_PAIRS = 256  # Of each batch, the examples whose next state is evaluated too.
_RATE = 4e-3  # SOAP's learning rate, which falls to 0 in the second half.
_UNDERESTIMATE_WEIGHT = 4.0  # An estimate that is too low admits unsafe states.
_DECREASE_WEIGHT = 40.0  # Of the backup policy's failure to lower q.

# These are in units of the states' scales.
_IRRELEVANT = -0.3  # A label below this need only be predicted to be below it.
_NEAR = 0.06  # A state with q within this of 0 is near the boundary.
_JITTER = 0.2  # The most noise that turns a badly fitted state into a new example.
_RESERVE = 0.01  # By how much the backup policy must be safe from each state of the calibration.


class Fitter:
    """One fit. After each of the `repairs` before it, the decrease of q weighs more."""

    def __init__(
        self, training: Training, labeller: Labeller, rng: np.random.Generator, repairs: int = 0
    ) -> None:
        self._decrease = labeller.backup.decrease.astype(np.float32)
        self._decrease_weight = _DECREASE_WEIGHT * 3.0**repairs
        self.labeller = labeller
        self.rng = rng
        self._scaled = training.options.scale_by_effort
        self._progress = training.progress
        self._hostile_steps = int(np.clip(self._scaled(_HOSTILE_STEPS), *_HOSTILE_STEP_LIMITS))

    def first_examples(self) -> Examples:
        self._progress("Labelling states by rollouts", 0.0)
        return self.labeller(self._spread_states(max(self._scaled(_FIRST_EXAMPLES), 4096)))

    def fit(self, network: BarrierNetwork, pool: Examples, rounds: int, rate: float = 1.0) -> None:
        """Train in place. `rate` scales the learning rate."""
        optimiser = Soap(network.parameters)
        steps = self._scaled(_ROUND_STEPS)
        for round_ in range(rounds):
            if round_:
                pool = join(pool, self._new_examples(network))
            chances = self._losses(network, pool).astype(np.float64) + 1e-12
            hard = self.rng.choice(len(chances), (steps, _HARD), p=chances / chances.sum())
            for step in range(steps):
                done = (round_ + step / steps) / rounds
                self._progress("Fitting the barrier", done)
                rows = np.append(self.rng.integers(len(chances), size=_BATCH - _HARD), hard[step])
                for parameter in network.parameters:
                    parameter.grad = None
                batch = pool.take(self.rng.permutation(rows))
                with torch.enable_grad():
                    self._loss(network, batch).backward()  # type: ignore[no-untyped-call]
                warm_up = (round_ * steps + step + 1) / 50
                optimiser.step(rate * _RATE * min(1.0, warm_up, 2.02 - 2 * done))

    def calibrate(self, network: BarrierNetwork) -> None:
        """Draw the safe set in, until the backup policy is safe from all of some fresh states."""
        for batch in range(count := self._scaled(_CALIBRATION_BATCHES)):
            self._progress("Testing the barrier in the model", batch / count)
            inside = self._states_where(network, lambda values: values <= 0)
            visited = hostile_states(self.labeller, network, inside, self._hostile_steps, self.rng)
            found = self.labeller(np.vstack([inside, visited]))
            predicted = network.predicted_labels(found.states, found.constraints).max(axis=1)
            is_inside = network.value(found.states, found.constraints) <= 0
            is_wrong = is_inside & (found.worst > -_RESERVE * self.labeller.backup.depth.min())
            network.raise_outputs(-float(predicted[is_wrong].min(initial=0)))

    def effect_of_uncertainty(self, network: BarrierNetwork) -> Floats:
        """How much the uncertainty of one step can raise each part of q near the boundary."""
        plant = self.labeller.plant
        states = self._states_where(network, lambda values: np.abs(values) <= _NEAR)[:4096]

        def parts(points: Floats) -> Singles:
            constraints = self.labeller.constraints(points).astype(np.float32)
            return network.parts(points.astype(np.float32), constraints)

        # The differences are long enough for float32.
        steps = np.maximum(plant.uncertainty, 1e-3 * plant.nominal.state_scale)
        here = parts(states.astype(np.float64))
        changes = np.abs([parts(states + move) - here for move in np.diag(steps)])
        effects = np.tensordot(plant.uncertainty / steps, changes, axes=1)
        nearest = np.take_along_axis(effects, np.argsort(-here, axis=0)[:256], axis=0)
        on_constraints = (np.abs(plant.normals) @ plant.uncertainty).max(axis=0)
        return np.asarray(np.fmax(np.nanquantile(nearest, 0.9, axis=0), on_constraints))

    def _new_examples(self, network: BarrierNetwork) -> Examples:
        """States near the boundary, states of hostile runs, and what a search finds from those."""
        count = max(self._scaled(_ROUND_EXAMPLES), BATCH)
        near = self._states_where(network, lambda values: np.abs(values) <= _NEAR)[: count // 2]
        inside = self._states_where(network, lambda values: values <= 0)
        visited = hostile_states(self.labeller, network, inside, self._hostile_steps, self.rng)
        found = self.labeller(np.vstack([near, self.rng.permutation(visited)[:count]]))
        return join(found, *self._search(network, found))

    def _search(self, network: BarrierNetwork, parents: Examples) -> Iterator[Examples]:
        """Random local search in the safe set, for the states where the barrier is most wrong.

        The first half of the searches look for states where the backup policy is unsafe, and the
        second half for states where it leaves the safe set.
        """
        half = _SEARCHES // 2

        def scores(examples: Examples) -> Singles:
            is_inside = network.value(examples.states, examples.constraints) <= 0
            following = network.value(examples.next_states, examples.next_constraints)
            return np.where(is_inside, [examples.worst, following], -np.inf)

        first = scores(parents)
        rows = np.argsort(-first, axis=1)[:, :half]
        states = parents.states[rows.ravel()]
        best = np.take_along_axis(first, rows, axis=1).ravel()
        searches = np.arange(_SEARCHES)
        for _ in range(self._scaled(_GENERATIONS)):
            children = self.labeller(self.neighbours(states, BATCH))
            reached = scores(children).reshape(2, -1, _SEARCHES)[searches // half, :, searches]
            chosen = reached.argmax(axis=1)
            is_better = reached[searches, chosen] > best
            states[is_better] = children.states[(chosen * _SEARCHES + searches)[is_better]]
            best = np.maximum(best, reached.max(axis=1))
            yield children

    def neighbours(self, states: Singles, count: int) -> Singles:
        """Row k is near row k of `states`, cyclically. Many lie on the faces of the safe states."""
        nominal = self.labeller.plant.nominal
        centres = np.resize(states, (count, states.shape[1]))
        is_moved = self.rng.random(centres.shape) < 0.5
        noise = self.rng.normal(size=centres.shape) * is_moved * self.rng.random((count, 1))
        moved = nominal.problem.wrap(centres + _JITTER * nominal.state_scale * noise)
        box = nominal.problem.states
        if len(states) >= _SEARCHES:  # So many states show how far the safe set reaches.
            box = bounding_box(states.astype(np.float64), box, 0.0)
        return box.clip(moved).astype(np.float32)

    def _spread_states(self, count: int) -> Singles:
        """Random states that keep the constraints, or nearly do."""
        found = []
        for _ in range(256):
            states = sample_with_faces(self.labeller.plant.region, 2**14, self.rng)
            found.append(states[self.labeller.constraints(states).max(axis=1) <= _NEAR / 2])
            if sum(map(len, found)) >= count:
                break
        return np.vstack(found)[:count].astype(np.float32)

    def _states_where(
        self, network: BarrierNetwork, is_wanted: Callable[[Singles], Bools]
    ) -> Singles:
        states = self._spread_states(max(self._scaled(2 * _ROUND_EXAMPLES), 4096))
        constraints = self.labeller.constraints(states.astype(np.float64)).astype(np.float32)
        values = network.value(states, constraints)
        # The lowest state stands in while the network's safe set is still empty.
        return np.asarray(states[is_wanted(values) | (values == values.min())])

    def _losses(self, network: BarrierNetwork, pool: Examples) -> Singles:
        """How much each example's errors matter at the boundary of the safe set."""
        predicted = network.value(pool.states, pool.constraints)
        label = np.maximum(pool.labels, pool.constraints + network.pads).max(axis=1)
        too_low = np.maximum(np.minimum(label, CUT_OFF) - predicted, 0) * (predicted <= _NEAR)
        following = network.value(pool.next_states, pool.next_constraints)
        rise = np.maximum(following + self._decrease.max() - np.maximum(predicted, -_NEAR), 0)
        return np.asarray(too_low**2 + self._decrease_weight * (rise * (predicted <= 0)) ** 2)

    def _loss(self, network: BarrierNetwork, batch: Examples) -> torch.Tensor:
        """The squared error of the labels that matter, and the violation of the decrease."""
        outputs = network.outputs(np.vstack([batch.states, batch.next_states[:_PAIRS]]))
        constraints = torch.from_numpy(
            np.vstack([batch.constraints, batch.next_constraints[:_PAIRS]])
        )
        predicted = constraints + outputs
        labels = torch.from_numpy(batch.labels).clamp(_IRRELEVANT, CUT_OFF)
        errors = predicted[: len(labels)] - labels
        # A rollout that was cut off gives only lower bounds.
        was_cut = (labels >= CUT_OFF).any(dim=1, keepdim=True)
        too_low = torch.where(was_cut, torch.where(labels >= CUT_OFF, 1.0, 0.1), 1.0)
        too_low = too_low * torch.where(labels > _IRRELEVANT, _UNDERESTIMATE_WEIGHT, 0.01)
        too_high = torch.where(was_cut, 0.01, 1.0)
        fit = (torch.where(errors < 0, too_low, too_high) * errors**2).sum(dim=1).mean()

        parts = torch.maximum(predicted, constraints + torch.from_numpy(network.pads).float())
        now = parts[:_PAIRS].amax(dim=1, keepdim=True)
        rise = (
            parts[len(labels) :] + torch.from_numpy(self._decrease) - now.clamp(min=-_NEAR)
        ).relu()
        return fit + self._decrease_weight * ((now.detach() <= _NEAR) * rise**2).sum(dim=1).mean()
