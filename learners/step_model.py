"""g(x, u): a one-step model learned from transitions, which is the first half of Q = q∘g."""

from dataclasses import dataclass, replace

import numpy as np

from learners.checkpoint import Record
from learners.experience import pairs
from learners.frame import Frame, reciprocal
from learners.least_squares import Descent
from learners.mlp import Mlp
from systems import graph
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.graph import Node
from systems.transitions import Transitions

_HIDDEN, _WIDER = (12, 12), (20, 16, 16)
_BATCH = 2000
_NEGLIGIBLE = 1e-6  # A residual this small, relative to the step, needs no network.


@dataclass(frozen=True, eq=False)
class StepModel:
    """x + linear·[frame(x, u), 1], plus scales[i]·nets[i](x, u) for each state i that needs it.

    The result is clipped to `stops`, where the plant was seen to saturate.
    """

    frame: Frame
    linear: Floats  # [states + inputs + 1, states]
    scales: Floats
    nets: dict[int, Mlp]
    stops: Box  # Is infinite on each side where a state does not saturate.

    def __call__(self, states: Floats, inputs: Floats) -> Floats:
        points = np.hstack([states, np.broadcast_to(inputs, (len(states), inputs.shape[-1]))])
        result = self._affine(points)
        for index, net in self.nets.items():
            result[:, index] += self.scales[index] * net(points)
        return self.stops.clip(result)

    def _affine(self, points: Floats) -> Floats:
        change = self.frame(points) @ self.linear[:-1] + self.linear[-1]
        return np.asarray(points[:, : len(self.scales)] + change)

    def node(self, vector: Node) -> Node:
        """The next state as a graph of the vector (x, u)."""
        free = self._free_node(vector)
        if not np.isfinite([self.stops.low, self.stops.high]).any():
            return free
        parts = [graph.select(free, [index]) for index in range(free.width)]
        for operation, ends in (("max", self.stops.low), ("min", self.stops.high)):
            for index in np.flatnonzero(np.isfinite(ends)):
                parts[index] = graph.apply(operation, parts[index], float(ends[index]))
        return graph.concat(parts)

    def _free_node(self, vector: Node) -> Node:
        count = len(self.scales)
        change = self.linear[:-1].T @ self.frame.matrix
        weight = np.eye(count, vector.width) + change
        bias = self.linear[-1] - change @ self.frame.centre
        if not self.nets:
            return graph.affine(vector, weight, bias)
        parts = [vector, *(net.node(vector) for net in self.nets.values())]
        corrections = np.diag(self.scales)[:, list(self.nets)]
        return graph.affine(graph.concat(parts), np.hstack([weight, corrections]), bias)

    def record(self) -> Record:
        """The networks. The rest is quick to fit again."""
        parts = (net.record(f"{index} ") for index, net in self.nets.items())
        return {name: array for part in parts for name, array in part.items()}

    def restored(self, record: Record) -> "StepModel":
        nets = {index: net.restored(record, f"{index} ") for index, net in self.nets.items()}
        return replace(self, nets=nets)

    def widened(self, rng: np.random.Generator) -> "StepModel":
        """With larger networks, which are yet to be fitted."""
        nets = {
            index: net if net.hidden == _WIDER else Mlp.random(self.frame, _WIDER, rng)
            for index, net in self.nets.items()
        }
        return replace(self, nets=nets)

    def refined(
        self, data: Transitions, importance: Floats, steps: int, rng: np.random.Generator
    ) -> "StepModel":
        """Lower the largest of the errors, each times its `importance` [rows, states]."""
        points, nets = pairs(data), {}
        residuals = (data.next_states - self._affine(points)) * reciprocal(self.scales)
        for index, net in self.nets.items():
            rows = _unstopped(data, self.stops)[:, index]
            targets, weight = residuals[rows, index], importance[rows, index]
            if rows.any():
                net = _regress(net, points[rows], targets, weight / weight.max(), steps, rng)
            nets[index] = net
        return replace(self, nets=nets)


def fit_step_model(data: Transitions, box: Box, steps: int, rng: np.random.Generator) -> StepModel:
    """Least squares for the linear part, and a network for whatever that leaves."""
    frame, moves = Frame.of_box(box), data.next_states - data.states
    features = np.column_stack([frame(pairs(data)), np.ones(len(data))])
    stops = _stops(data, box.names[: moves.shape[1]])
    free = _unstopped(data, stops)
    fits = [
        np.linalg.lstsq(features[rows], move[rows], rcond=1e-9)[0]
        for move, rows in zip(moves.T, free.T, strict=True)
    ]
    linear = np.column_stack(fits)
    linear[np.abs(linear) < 1e-11 * np.abs(linear).max(axis=0)] = 0
    scales = np.abs((moves - features @ linear) * free).max(axis=0)
    curved = np.flatnonzero(scales > _NEGLIGIBLE * np.abs(moves).max(axis=0))
    nets = {int(index): Mlp.random(frame, _HIDDEN, rng) for index in curved}
    model = StepModel(frame, linear, scales, nets, stops)
    return model.refined(data, np.ones(moves.shape), steps, rng)


def _stops(data: Transitions, names: tuple[str, ...]) -> Box:
    """A state saturates at its extreme next value if several others lead exactly there."""
    ends = []
    for end, endless in ((data.next_states.min(0), -np.inf), (data.next_states.max(0), np.inf)):
        reached, varies = data.next_states == end, np.ptp(data.next_states, axis=0) > 0
        origins = [
            len(np.unique(x[rows])) for x, rows in zip(data.states.T, reached.T, strict=True)
        ]
        ends.append(np.where((np.array(origins) >= 5) & varies, end, endless))
    return Box(names, *ends)


def _unstopped(data: Transitions, stops: Box) -> Bools:
    return (data.next_states > stops.low) & (data.next_states < stops.high)


def _regress(
    net: Mlp, points: Floats, targets: Floats, weight: Floats, steps: int, rng: np.random.Generator
) -> Mlp:
    """Fit, with a quarter of each batch drawn from the worst rows. Keep the best network seen."""
    descent, best, least = Descent(net, damping=1e-3), net, np.inf
    for step in range(steps + 1):
        if step % 5 == 0 or step == steps:
            errors = weight * np.abs(descent.net(points) - targets)
            if (size := float(np.mean(errors**4))) < least:
                best, least = descent.net, size
            chances = (errors + 1e-12) ** 2
            hard = rng.choice(len(points), _BATCH // 4, p=chances / chances.sum())
            rows = np.concatenate([hard, rng.integers(len(points), size=_BATCH - len(hard))])
        if step < steps:
            descent.step(points[rows], targets[rows], weight[rows])
    return best
