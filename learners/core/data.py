"""Transitions (x, u, x⁺), of the plant, under the middle values of its parameters."""

import hashlib
from collections.abc import Callable

import numpy as np

from systems.arrays import Bools, Floats
from systems.box import Box
from systems.dynamics.call_limit import affordable, calls_left
from systems.dynamics.periodic import shortest_change
from systems.dynamics.step import EquationsStep, Step
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

DataSource = Step | Transitions

# The fewest transitions that are worth fitting anything to.
MIN_TRANSITIONS = 50
# A learner that queries freely may use about half as many calls as this. With fewer left, it gets
# one table of transitions, of this share of them, but of no more rows than are of use.
AMPLE_CALLS = 1_000_000
_TABLE_SHARE = 0.3
_MOST_TABLE_ROWS = 100_000
# The same limit for a learner that fits no one-step model, and so calls the plant for every step.
_AMPLE_CALLS_WITHOUT_MODEL = 50_000_000


class TransitionSampler:
    """Draws transitions from a plant that can be queried, or picks them from a fixed log."""

    def __init__(self, problem: Problem, plant: DataSource) -> None:
        self.problem = problem
        self.plant = plant
        self.log = usable_rows(problem, plant) if isinstance(plant, Transitions) else None
        self.query = None if isinstance(plant, Transitions) else _checked_step(problem, plant)
        self.has_equations = isinstance(plant, EquationsStep)

    def draw(
        self,
        states: Floats,
        rng: np.random.Generator,
        accept: Callable[[Floats], Bools] | None = None,
    ) -> Transitions:
        """Return a transition from each of `states`, under a random input.

        A log cannot be queried. It gives up to as many of its own rows, chosen from those whose
        state passes `accept`, or from all rows if too few do.
        """
        if self.log is None:
            return self.at(states, sample_with_faces(self.problem.inputs, len(states), rng))
        rows = np.flatnonzero(accept(self.log.states)) if accept else np.arange(len(self.log))
        if len(rows) < MIN_TRANSITIONS:
            rows = np.arange(len(self.log))
        return take(self.log, rng.permutation(rows)[: len(states)])

    def at(self, states: Floats, inputs: Floats) -> Transitions:
        """Query the plant. Rows whose next state is undefined are left out."""
        assert self.query is not None
        found = _unwrapped(self.problem, states, inputs, self.query(states, inputs))
        defined = np.isfinite(found.next_states).all(axis=1)
        if len(states) >= MIN_TRANSITIONS and not defined.any():
            raise InputError(
                f"{self.problem.source}: the plant's next state is NaN or infinite at all "
                f"{len(states)} states tried, such as {self.problem.states.named(states[0])}. "
                "Check the dynamics, or narrow [states]."
            )
        return take(found, defined)

    def fingerprint(self) -> str:
        """Hash the log, for the checkpoint. A plant that is queried counts as an empty log."""
        rows = [] if self.log is None else [state_action_pairs(self.log), self.log.next_states]
        return hashlib.sha256(b"".join(part.tobytes() for part in rows)).hexdigest()


def within_call_limit(
    problem: Problem, plant: DataSource, seed: int, *, fits_model: bool = True
) -> DataSource:
    """Replace a simulator that has few calls left by a table of its transitions.

    Three quarters of the table start within the constraints, as far as such states are found.
    """
    ample = AMPLE_CALLS if fits_model else _AMPLE_CALLS_WITHOUT_MODEL
    if isinstance(plant, Transitions) or calls_left(plant) >= ample:
        return plant
    count = affordable(plant, _MOST_TABLE_ROWS, _TABLE_SHARE)
    if count < MIN_TRANSITIONS:
        raise InputError(
            f"--max-calls leaves {count} transitions to learn from, and learning needs "
            f"{MIN_TRANSITIONS}. Allow some thousands of calls."
        )
    rng = np.random.default_rng([seed, count])
    drawn = sample_with_faces(problem.states, max(count, _MOST_TABLE_ROWS) * 4, rng)
    allowed = (Function(problem.safe, problem.states.names)(drawn) <= 0).all(axis=1)
    inside = drawn[allowed][: 3 * count // 4]
    states = np.vstack([inside, sample_with_faces(problem.states, count - len(inside), rng)])
    return TransitionSampler(problem, plant).draw(states, rng)


def sample_with_faces(box: Box, count: int, rng: np.random.Generator) -> Floats:
    """Sample a box, with about 9% of each coordinate on its faces, where fits are worst."""
    return box.clip(box.low + box.width * rng.uniform(-0.05, 1.05, (count, len(box))))


def state_action_pairs(data: Transitions) -> Floats:
    """Return the rows (x, u)."""
    return np.hstack([data.states, data.inputs])


def take(data: Transitions, rows: "np.typing.ArrayLike") -> Transitions:
    """Select transitions by index or by mask."""
    index = np.asarray(rows)
    return Transitions(data.states[index], data.inputs[index], data.next_states[index])


def join(*parts: Transitions) -> Transitions:
    """Concatenate sets of transitions."""
    return Transitions(
        np.vstack([part.states for part in parts]),
        np.vstack([part.inputs for part in parts]),
        np.vstack([part.next_states for part in parts]),
    )


def _unwrapped(problem: Problem, states: Floats, inputs: Floats, reached: Floats) -> Transitions:
    """Wrap the states, and put each next state beside its state, so that no step jumps a period."""
    if not problem.periods:
        return Transitions(states, inputs, reached)
    wrapped = problem.wrap(states)
    with np.errstate(invalid="ignore"):
        moves = shortest_change(problem.periods, reached - states)
    return Transitions(wrapped, inputs, wrapped + moves)


def _checked_step(problem: Problem, step: Step) -> Step:
    """Wrap the user's step function, so that a result of the wrong shape raises an InputError."""
    if not callable(step):
        raise InputError(
            f"plant is a {type(step).__name__}. Give a function from states and inputs to next "
            "states, or Transitions."
        )

    def checked(states: Floats, inputs: Floats) -> Floats:
        # Pass copies, because a simulator may update its arguments in place.
        result = np.array(step(states.copy(), inputs.copy()), dtype=np.float64)
        if result.shape != states.shape:
            raise InputError(
                f"{problem.source}: the plant returned an array {list(result.shape)} for states "
                f"{list(states.shape)}. Return one next state for each row."
            )
        return result

    return checked


def usable_rows(problem: Problem, log: Transitions) -> Transitions:
    """Check that a log can be learned from, and return the rows that start in the domain."""
    boxes = {"states": problem.states, "inputs": problem.inputs, "next_states": problem.states}
    arrays = [np.asarray(getattr(log, name), dtype=np.float64) for name in boxes]
    for (name, box), array in zip(boxes.items(), arrays, strict=True):
        if array.shape != (len(log), len(box)):
            raise InputError(
                f"The log's {name} are an array {list(array.shape)}. Give [{len(log)}, "
                f"{len(box)}], with the columns {', '.join(box.names)}."
            )
        if len(bad := np.flatnonzero(~np.isfinite(array).all(axis=1))):
            raise InputError(f"Row {bad[0]} of the log's {name} is NaN or infinite. Remove it.")
    rows = _unwrapped(problem, *arrays)
    usable = take(rows, problem.states.contains(rows.states))
    if len(usable) < MIN_TRANSITIONS:
        raise InputError(
            f"{problem.source}: only {len(usable)} of the log's {len(log)} transitions start "
            f"inside [states]. Learning needs at least {MIN_TRANSITIONS}; check the columns "
            "and units."
        )
    for name, width, seen in zip(
        problem.inputs.names, problem.inputs.width, np.ptp(usable.inputs, axis=0), strict=True
    ):
        if width > 0 and seen == 0:
            raise InputError(
                f"{problem.source}: the input {name} never varies in the log, so its effect "
                "cannot be learned. Record it with varied inputs."
            )
    return usable
