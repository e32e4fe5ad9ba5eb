"""What the learners derive from a problem before training: scales, inputs to try, and g."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from learners.constraints import TightenedConstraints
from learners.core.data import MIN_TRANSITIONS, sample_with_faces, take
from learners.core.queried_model import QueriedModel
from learners.core.trainer import NoSafeSetError, Training
from learners.core.uncertain_steps import UncertainSteps
from learners.equations.model import EquationsModel, equations_model
from learners.equations.scenarios import Scenarios, offset_vertices
from learners.identification.model import StepModel, fit_step_model
from learners.identification.noisy.covered_inputs import covered_inputs, with_region
from learners.nn.normalisation import Normalisation, reciprocal
from systems.arrays import Bools, Floats, Ints
from systems.box import Box
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# The number of Levenberg–Marquardt steps in the first fit of g.
_MODEL_STEPS = 40
# The most transitions on which the effect of the uncertainty is measured.
_MODEL_SAMPLES = 4000
# The most inputs to list. Training and the proof of (20a) evaluate each of them.
_MAX_ACTIONS = 32

# The one-step model g: the plant's equations, a fit to its transitions, or calls of the plant.
Model = EquationsModel | StepModel | QueriedModel


@dataclass(frozen=True, eq=False)
class ScaledProblem:
    """A problem as the learners see it, with the one-step model g in place of the plant."""

    problem: Problem
    constraints: TightenedConstraints
    # The bounding box of the constraint set, with some padding, within the domain.
    region: Box
    model: Model
    # The listed inputs, as [count, inputs]. Training tries each, and the certificate uses them as
    # its witness that some input is always admitted.
    actions: Floats
    # The offsets that training adds to each of the model's steps, as [count, states]. They cover
    # only a part of the uncertainty, so take next states from `outcomes` or `successors`.
    disturbance_vertices: Floats
    # The faces of the domain that the plant can cross, which act as constraints. The other faces of
    # this box are at infinity.
    crossable_faces: Box
    # The gradient norm of each constraint near its boundary, in normalised coordinates.
    constraint_slopes: Floats

    def constraint_value(self, states: Floats, scales: Floats | float = 1.0) -> Floats:
        """Return h(x): the largest of `constraint_values`, each divided by its scale."""
        largest: Floats = (self.constraint_values(states) / scales).max(axis=0)
        return np.nan_to_num(largest, nan=1.0, posinf=1.0, neginf=-1.0)

    def constraint_values(self, states: Floats) -> Floats:
        """Return a row for each constraint, and a row for each state's crossable faces.

        Each value is roughly a signed distance in the region's normalised coordinates, and is
        positive where the constraint is violated.
        """
        scale = reciprocal(self.region.width / 2)
        beyond = np.maximum(self.crossable_faces.low - states, states - self.crossable_faces.high)
        normalised = (self.constraints(states) * reciprocal(self.constraint_slopes))[
            :, self.constraint_slopes > 0
        ]
        return np.array([*normalised.T, *(beyond * (scale + 1e-300)).T])

    def is_terminal(self, states: Floats) -> Bools:
        if self.problem.terminal is None:
            return np.zeros(len(states), dtype=bool)
        terminal = Function([self.problem.terminal], self.problem.states.names)
        return terminal(self.problem.wrap(states))[:, 0] <= 0

    def confine(self, states: Floats) -> Floats:
        """Wrap the periodic states, and clip the others to the extended domain."""
        return self.extended_domain.clip(self.problem.wrap(states))

    @property
    def scenario_count(self) -> int:
        """The number of next states that training tries for one state and one input."""
        steps = len(self.model.scenarios.steps) if isinstance(self.model, EquationsModel) else 1
        return steps * len(self.disturbance_vertices)

    def outcomes(self, states: Floats, inputs: Floats) -> Floats:
        """Return the next state in each scenario, as [states, scenarios, coordinates].

        `inputs` is one input, or one for each state. Periodic states come out unwrapped.
        """
        moved = self.model.under_scenarios(states, inputs)[:, :, None] + self.disturbance_vertices
        return moved.reshape(len(states), self.scenario_count, states.shape[1])

    def successors(self, states: Floats) -> Floats:
        """Return `outcomes` for each listed input, as [states, actions, scenarios, coordinates]."""
        return np.stack([self.listed_outcomes(states, action) for action in self.actions], axis=1)

    def successors_under(self, states: Floats, actions: Ints) -> Floats:
        """Return `outcomes` for the listed input with the given index at each state."""
        return self.listed_outcomes(states, self.actions[actions])

    def listed_outcomes(self, states: Floats, inputs: Floats) -> Floats:
        """Return `outcomes`, with each input kept to what a noisy log has tried at its state."""
        return self.outcomes(states, covered_inputs(self.problem, states, inputs))

    @cached_property
    def extended_domain(self) -> Box:
        """The domain, extended beyond each crossable face by a little more than one step."""
        domain = self.problem.states
        states = sample_with_faces(self.region, 1000, np.random.default_rng(0))
        moves = np.abs(self.successors(states) - states[:, None, None]).max(axis=(0, 1, 2))
        padding = 1.2 * moves + 0.1 * self.region.width
        return Box(
            domain.names,
            domain.low - np.where(np.isfinite(self.crossable_faces.low), padding, 0),
            domain.high + np.where(np.isfinite(self.crossable_faces.high), padding, 0),
        )

    def without_faces(self, states: Iterable[int]) -> "ScaledProblem":
        """Return the problem in which the domain's faces do not constrain these states."""
        removed = np.isin(np.arange(len(self.crossable_faces)), list(states))
        low, high = (
            np.where(removed, -np.inf, self.crossable_faces.low),
            np.where(removed, np.inf, self.crossable_faces.high),
        )
        return replace(self, crossable_faces=Box(self.crossable_faces.names, low, high))

    def undisturbed(self) -> "ScaledProblem":
        """Return the problem with each uncertain value fixed at the centre of its range."""
        model = self.model
        centre = self.problem.disturbance.centre[None] + self.problem.measurement.centre
        if isinstance(model, EquationsModel):
            model = replace(model, scenarios=Scenarios([list(model.nominal)], centre))
        return replace(self, model=model, disturbance_vertices=centre)


def scale_problem(training: Training, rng: np.random.Generator) -> ScaledProblem:
    """Locate the constraint set, build g on it, and choose the inputs and scenarios to try."""
    sampler = training.sampler
    problem = with_region(sampler.problem)
    constraints = Function(problem.safe, problem.states.names)
    region = _constraint_region(problem, constraints, rng)
    data = sampler.draw(sample_with_faces(region, 20_000, rng), rng, region.contains)
    allowed = np.flatnonzero((constraints(data.states) <= 0).all(axis=1))
    samples = take(data, allowed[:_MODEL_SAMPLES]) if len(allowed) >= MIN_TRANSITIONS else data
    model: Model
    if training.options.model == "equations":
        model = equations_model(problem, samples.states, samples.inputs)
        offsets = model.scenarios.offsets
    else:
        domain = problem.states * problem.inputs
        if training.options.model == "none" and sampler.log is None:
            model = QueriedModel(sampler)
        else:
            model = fit_step_model(data, region * problem.inputs, domain, _MODEL_STEPS, rng)
        offsets = offset_vertices(UncertainSteps(sampler).offsets(samples), region.width)
    tightened = TightenedConstraints.of(problem, region)
    scaled = ScaledProblem(
        problem=problem,
        constraints=tightened,
        region=region,
        model=model,
        actions=_input_grid_for(
            problem.inputs, model, Normalisation.of_box(region), data.states[:500]
        ),
        disturbance_vertices=offsets,
        crossable_faces=problem.states,
        constraint_slopes=_constraint_slopes(constraints, tightened, region, rng),
    )
    if sampler.log is not None:  # A log may never come near a face that can be crossed.
        return scaled.without_faces(period.index for period in problem.periods)
    return with_crossed_faces(scaled.without_faces(range(len(region))), data)


def with_crossed_faces(scaled: ScaledProblem, data: Transitions) -> ScaledProblem:
    """Mark as crossable each face of the domain that a step from an allowed state crosses."""
    problem = scaled.problem
    crossable_faces = scaled.crossable_faces
    values = Function(problem.safe, problem.states.names)(data.states)
    data = take(data, (values <= 0).all(axis=1) & ~scaled.is_terminal(data.states))
    reached = data.next_states
    below = (reached + problem.disturbance.low < problem.states.low).any(axis=0)
    above = (reached + problem.disturbance.high > problem.states.high).any(axis=0)
    if problem.has_measurement_error or len(problem.parameters):
        outcomes = scaled.outcomes(data.states, data.inputs)
        below |= (outcomes < problem.states.low).any(axis=(0, 1))
        above |= (outcomes > problem.states.high).any(axis=(0, 1))
    low = np.where(below, problem.states.low, crossable_faces.low)
    high = np.where(above, problem.states.high, crossable_faces.high)
    crossed = replace(scaled, crossable_faces=Box(crossable_faces.names, low, high))
    return crossed.without_faces(period.index for period in problem.periods)


def with_counterexamples(scaled: ScaledProblem, data: Transitions) -> ScaledProblem:
    """Take account of any of these steps that leaves the domain, or overshoots between samples."""
    constraints = scaled.constraints.covering(data.states, data.inputs)
    return with_crossed_faces(replace(scaled, constraints=constraints), data)


def with_actions_for(
    scaled: ScaledProblem, normalisation: Normalisation, states: Floats
) -> ScaledProblem:
    """Refine the list of inputs, if a safe set with this normalisation needs a finer one."""
    actions = _input_grid_for(scaled.problem.inputs, scaled.model, normalisation, states)
    return replace(scaled, actions=max(scaled.actions, actions, key=len))


def bounding_box(points: Floats, within: Box, padding: Floats | float) -> Box:
    """Return the bounding box of the points, widened by `padding` but not beyond `within`."""
    low, high = points.min(axis=0) - padding, points.max(axis=0) + padding
    return Box(within.names, within.clip(low), within.clip(high))


def bisect_boundary(
    inside: Floats, outside: Floats, contains: Callable[[Floats], Bools], steps: int
) -> Floats:
    """For each pair of points, find by bisection where `contains` turns false between them."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        good = contains(middle)[:, None]
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return (inside + outside) / 2


def _constraint_region(problem: Problem, constraints: Function, rng: np.random.Generator) -> Box:
    """Return a box around the constraint set, which may be a tiny part of the domain.

    While too few samples meet the constraints, the box shrinks to those that violate them least.
    Violations are compared by rank, because the constraints have different units.
    """
    box = problem.states
    for _ in range(12):
        states = sample_with_faces(box, 50_000, rng)
        values = np.nan_to_num(constraints(states), nan=np.inf)
        inside = (values <= 0).all(axis=1)
        if inside.sum() >= 1000:
            return bounding_box(
                states[inside], problem.states, 0.1 * np.ptp(states[inside], axis=0)
            )
        ranks = np.where(values > 0, values, 0).argsort(axis=0).argsort(axis=0) * (values > 0)
        nearest = states[np.argsort(ranks.max(axis=1))[:2000]]
        box = bounding_box(nearest, problem.states, 0.02 * box.width)
    if inside.any():
        return box
    raise NoSafeSetError(
        "No state of the domain seems to meet all the constraints. Check the signs and units in "
        "[constraints] safe against [states]."
    )


def _constraint_slopes(
    constraints: Function, tightened: TightenedConstraints, region: Box, rng: np.random.Generator
) -> Floats:
    """Return the median gradient norm of each constraint near its boundary.

    It is 0 for a constraint that coincides with a face of the domain, because that face replaces
    it.
    """
    states = sample_with_faces(region, 20_000, rng)
    gradients = constraints.jacobian(states)[1]
    values = tightened(states)
    norms = np.linalg.norm(gradients * region.width / 2, axis=2)
    constraint_slopes = np.ones(values.shape[1])
    for index, (value, norm) in enumerate(zip(values.T, norms.T, strict=True)):
        usable = np.isfinite(value) & np.isfinite(norm) & (norm > 0)
        if (value <= 0).all() and np.count_nonzero(value == 0) > 100:
            constraint_slopes[index] = 0
        elif usable.any():
            constraint_slopes[index] = np.median(
                norm[usable][np.argsort(np.abs(value[usable]))[:100]]
            )
    return constraint_slopes


def _input_grid_for(
    inputs: Box, model: Model, normalisation: Normalisation, states: Floats
) -> Floats:
    """Return a grid of inputs that includes both limits.

    An input that moves the normalised state further in one step gets more values, from 3 to 31.
    """
    counts = []
    for index, width in enumerate(inputs.width):
        half = np.eye(len(inputs))[index] * width / 2
        ends = [normalisation(model(states, inputs.centre + sign * half)) for sign in (-1, 1)]
        effect = np.linalg.norm(ends[1] - ends[0], axis=1).mean()
        counts.append(2 * int(np.clip(np.ceil(effect / 0.3), 1, 15)) + 1)
    return input_grid(inputs, counts)


def input_grid(inputs: Box, wanted: list[int]) -> Floats:
    """Return a grid with the wanted number of values for each input, or fewer if it is too large.

    If even the vertices of the input box are too many, it returns random pairs of opposite
    vertices.
    """
    counts = [count if width else 1 for count, width in zip(wanted, inputs.width, strict=True)]
    while np.prod(counts, dtype=float) > _MAX_ACTIONS and max(counts) > 2:
        counts[int(np.argmax(counts))] = max(max(counts) - 2, 2)
    if np.prod(counts, dtype=float) > _MAX_ACTIONS:
        upper = np.random.default_rng(0).random((_MAX_ACTIONS // 2, len(inputs))) < 0.5
        return np.where(np.vstack([upper, ~upper]), inputs.high, inputs.low)
    levels = map(np.linspace, inputs.low, inputs.high, counts)
    return inputs.clip(np.array(list(itertools.product(*levels))))
