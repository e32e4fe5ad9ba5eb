"""How far q at the plant's next state exceeds Q, and how to make that less."""

from dataclasses import replace

import numpy as np

from learners.barrier.conditions import CAUTION
from learners.barrier.violation_search import ViolationSearch
from learners.core.data import Experience, join, spread, take
from learners.core.scaled_problem import Setting
from systems.arrays import Floats
from systems.dynamics.transitions import Transitions

_ROWS = 12_000
_AROUND = 0.5  # g is fitted up to this value of q, so that S may grow.


def model_error(
    search: ViolationSearch, experience: Experience, known: Transitions | None = None
) -> float:
    """The largest value found of q(f(x, u) + w) − Q(x, u) on S, the left side of (20b)."""
    data = _transitions(search, experience, 0.0, known)
    rng, inputs = search.rng, experience.problem.inputs
    for size in () if experience.log is not None else (0.05, 0.02, 0.005):
        worst = take(data, np.argsort(-_errors(search, data))[:200].repeat(5))
        states = experience.problem.states.clip(search.jitter(worst.states, size))
        nudged = inputs.clip(worst.inputs + inputs.width * rng.normal(0, size, worst.inputs.shape))
        data = join(worst, experience.at(states, nudged))
    return float(_errors(search, data).max(initial=0))


def with_closer_model(
    search: ViolationSearch, experience: Experience, steps: int, known: Transitions | None = None
) -> Setting:
    """Fit g again around S, most closely where q is most sensitive to it."""
    setting, net, rng = search.setting, search.net, search.rng
    wide = experience.draw(spread(setting.region, _ROWS // 6, rng), rng, setting.region.contains)
    data = join(_transitions(search, experience, _AROUND, known), wide)
    slopes = np.abs(net.slope(data.next_states) @ net.frame.matrix)
    importance = slopes + 0.1 * slopes.mean(axis=0) + 1e-300
    importance[net(data.states) > _AROUND] *= 0.05
    return replace(setting, model=setting.model.refined(data, importance, steps, rng))


def _transitions(
    search: ViolationSearch, experience: Experience, up_to: float, known: Transitions | None
) -> Transitions:
    """From states where q is at most `up_to`, most of them near the boundary of S."""
    edge = search.boundary(_ROWS)
    near = [search.jitter(edge, 0.002), search.jitter(edge[::2], 0.05)]
    states = np.vstack([*near, spread(search.box, _ROWS // 2, search.rng)])
    states = experience.problem.states.clip(states)
    states = search.rng.permutation(states[search.net(states) <= up_to])[:_ROWS]
    data = experience.draw(states, search.rng, lambda rows: search.net(rows) <= up_to)
    if experience.log is None:  # Q is tightest under the listed inputs.
        listed = search.rng.choice(search.setting.actions, len(states) // 2)
        data = join(
            take(data, np.arange(len(data) // 2)),
            experience.at(states[len(states) - len(listed) :], listed),
        )
    return data if known is None else join(data, known)


def _errors(search: ViolationSearch, data: Transitions) -> Floats:
    setting, net = search.setting, search.net
    predicted = net(setting.model(data.states, data.inputs)[:, None] + setting.corners).max(axis=1)
    now, box = net(data.states), setting.problem.disturbance
    predicted -= CAUTION * now
    shifts = [box.centre]
    if box.width.any():
        slopes = net.slope(data.next_states) @ net.frame.matrix
        steepest = np.where(slopes > 0, box.high, box.low)
        shifts = [steepest, *(spread(box, len(data), search.rng) for _ in range(3))]
    reached = np.max([net(data.next_states + shift) for shift in shifts], axis=0)
    counted = (now <= 0) & ~setting.is_terminal(data.states)
    return np.where(counted, reached - predicted, -np.inf)
