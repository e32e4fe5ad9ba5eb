"""A small invariant ellipsoid around an equilibrium, under linear feedback.

It is a level set of the cost of a linear-quadratic regulator (LQR). If the uncertainty leaves that
too little margin, it comes from the linear matrix inequality (LMI) in `robust_ellipsoid`.

It is found in seconds and is cheap to prove, so it gives a run its first certificate. It is also
the set from which growth starts. The conditions are tested on samples, which proves nothing.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from learners.barrier.conditions import BETA, SLACK_WEIGHT
from learners.barrier.export import GraphBuilder, with_learned, with_slack
from learners.core.data import TransitionSampler, sample_with_faces
from learners.core.trainer import Candidate
from learners.equations.model import equations_model
from learners.methods.set_growth.model_error import (
    epsilon_for,
    is_step_inexact,
    largest_model_error,
)
from learners.methods.set_growth.robust_ellipsoid import robust_designs
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import ScaledProblem
from systems.arrays import Floats
from systems.dynamics.equilibrium import Equilibrium, NoEquilibriumError, NominalPlant, Regulator
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# The most equilibria that are tried.
_EQUILIBRIA = 5
# The weights of the input in the regulators that are tried, relative to that of the state.
_INPUT_WEIGHTS = (0.1, 1.0, 10.0, 100.0)
# The sizes that are tried, as shares of the largest that is within the constraints' bounding box.
_SIZES = 0.85 ** np.arange(1, 30)
# The number of states on which each size is tested.
_SAMPLES = 1500
# The share of the linearised plant's least decrease that the true plant must keep.
_KEPT_DECREASE = 0.3
# The constraints must hold up to this multiple of the radius.
_CLEARANCE = 1.05
# With a thinner margin than this, (20b) may be costly for a plant with uncertainty.
_AMPLE_MARGIN = 0.003
# The LMI is solved for plants of up to this many states. Its time grows as their sixth power.
_MAX_LMI_STATES = 6
# A quadratic q is so cheap that Q can hold scenarios for the uncertainty in this many states.
_SPREAD_STATES = 4


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set {q ≤ 0} of q = (‖z‖² − 1)/2, with the feedback that should keep it invariant."""

    normalisation: Normalisation
    equilibrium: Equilibrium
    regulator: Regulator
    # The decrease of q that holds on the samples. It is 0 if the uncertainty overcomes it.
    margin: float = 0.0

    def __call__(self, states: Floats) -> Floats:
        return np.asarray((np.sum(self.normalisation.embedding(states) ** 2, axis=-1) - 1) / 2)

    def value_and_input_gradient(self, states: Floats) -> tuple[Floats, Floats]:
        """Return q, and its gradient in the coordinates z."""
        whitened = self.normalisation.embedding(states)
        return self(states), self.normalisation.gradient(states, whitened)

    def states(self, radii: Floats, rng: np.random.Generator) -> Floats:
        """Return a state in a random direction for each radius, where the boundary has radius 1."""
        directions = rng.normal(size=(len(radii), len(self.equilibrium.state)))
        directions *= (radii / np.linalg.norm(directions, axis=1))[:, None]
        return self.equilibrium.state + self.normalisation.displacement(directions)

    def node(self, vector: Node, *, shift: float) -> Node:
        """Return q + `shift` as an expression graph."""
        whitened = self.normalisation.node(vector)
        return graph.affine(whitened**2, np.full((1, whitened.width), 0.5), [shift - 0.5])


def largest_ellipsoid(scaled: ScaledProblem) -> Ellipsoid | None:
    """Return the largest that passes the tests, or None if no equilibrium can be stabilised.

    It is one of an LQR. If none passes with the uncertainty, it is the largest that passes
    without, with no margin.
    """
    if (stabilised := _stabilised_equilibrium(scaled.problem)) is None:
        return None
    equilibrium, regulators = stabilised
    for variant in (scaled, scaled.undisturbed()):
        if found := [e for each in regulators if (e := _largest_size(variant, equilibrium, each))]:
            best = min(found, key=lambda each: np.linalg.slogdet(each.normalisation.matrix)[1])
            return best if variant is scaled else replace(best, margin=0.0)
    return None


def robust_ellipsoids(scaled: ScaledProblem, nominal: Ellipsoid) -> Iterator[Ellipsoid]:
    """Yield the solutions of the LMI that pass the tests, around the equilibrium of `nominal`."""
    if len(scaled.region) > _MAX_LMI_STATES:
        return
    for design in robust_designs(scaled, nominal.equilibrium):
        ellipsoid = Ellipsoid(
            replace(nominal.normalisation, matrix=design.matrix),
            nominal.equilibrium,
            nominal.regulator._replace(gain=design.gain),
            0.8 * design.margin,  # These samples are others than those of the design.
        )
        if _holds(scaled, ellipsoid):
            yield ellipsoid


def first_candidate(
    scaled: ScaledProblem, sampler: TransitionSampler, ellipsoid: Ellipsoid
) -> Candidate | None:
    """Export the LQR's `ellipsoid` if its margin is ample, and else prefer one of the LMI."""
    problem = scaled.problem
    plain = _candidate(scaled, sampler, ellipsoid) if ellipsoid.margin else None
    if plain and (ellipsoid.margin >= _AMPLE_MARGIN or not is_step_inexact(problem)):
        return plain
    rng = np.random.default_rng(0)
    states = sample_with_faces(scaled.region, 20 * _SAMPLES, rng)
    states = np.vstack([ellipsoid.equilibrium.state, states[scaled.constraint_value(states) <= 0]])
    inputs = sample_with_faces(problem.inputs, len(states), rng)
    model = equations_model(problem, states, inputs, _SPREAD_STATES)
    scaled = replace(scaled, model=model, disturbance_vertices=model.scenarios.offsets)
    candidates = (
        _candidate(scaled, sampler, each) for each in robust_ellipsoids(scaled, ellipsoid)
    )
    return next(filter(None, candidates), plain)


def _candidate(
    scaled: ScaledProblem, sampler: TransitionSampler, ellipsoid: Ellipsoid
) -> Candidate | None:
    """Export the ellipsoid with its feedback as the witness, unless its margin is too small."""
    problem = scaled.problem
    rng = np.random.default_rng(0)
    boundary = problem.states.clip(problem.wrap(ellipsoid.states(np.ones(_SAMPLES), rng)))
    error = 1.5 * largest_model_error(scaled, sampler, ellipsoid, boundary, rng)
    if error >= 0.8 * ellipsoid.margin:
        return None
    epsilon = epsilon_for(problem, error, ellipsoid.margin - error)
    level = 2 * epsilon / (1 - BETA)
    state: GraphBuilder = partial(ellipsoid.node, shift=level)
    functions = {"state": state, "state_action": with_slack(scaled, state, level)}
    expert = _feedback_text(scaled, ellipsoid)
    return Candidate(
        with_learned(problem, functions, scaled.model, beta=BETA, expert=expert), epsilon
    )


def _stabilised_equilibrium(problem: Problem) -> tuple[Equilibrium, list[Regulator]] | None:
    """Return the first equilibrium that has regulators, starting from any that the user names."""
    plant = NominalPlant(problem)
    with suppress(NoEquilibriumError):
        for each in plant.equilibria(problem.document.learning.equilibrium)[:_EQUILIBRIA]:
            with suppress(NoEquilibriumError):
                return each, [plant.regulator(each, weight) for weight in _INPUT_WEIGHTS]
    return None


def _largest_size(
    scaled: ScaledProblem, equilibrium: Equilibrium, regulator: Regulator
) -> Ellipsoid | None:
    """Shrink a level set of the regulator's cost until the conditions hold on samples."""
    problem = scaled.problem
    scale = np.sqrt(regulator.cost.diagonal())
    matrix = np.linalg.cholesky(regulator.cost / np.outer(scale, scale)).T * scale
    inverse = np.linalg.inv(matrix)
    contraction = np.linalg.norm(matrix @ (regulator.a + regulator.b @ regulator.gain) @ inverse, 2)
    margin = min(_KEPT_DECREASE * float(1 - contraction**2) / 2, 0.02)
    extents = np.linalg.norm(inverse, axis=1)
    radius = np.min((scaled.region.width / 2 / extents)[scaled.region.width > 0])
    coordinates = Normalisation.of_box(scaled.region, problem.periods)
    for size in _SIZES:
        whitening = replace(coordinates, centre=equilibrium.state, matrix=matrix / (size * radius))
        ellipsoid = Ellipsoid(whitening, equilibrium, regulator, margin)
        if _holds(scaled, ellipsoid):
            return ellipsoid
    return None


def _holds(scaled: ScaledProblem, ellipsoid: Ellipsoid) -> bool:
    """Test the constraints, and the decrease under the feedback, mostly near the boundary."""
    problem = scaled.problem
    rng = np.random.default_rng(0)
    radii = _CLEARANCE * np.minimum(2 * rng.random(_SAMPLES), 1)
    drawn = np.vstack([ellipsoid.states(radii, rng), sample_with_faces(problem.states, 300, rng)])
    drawn = drawn[(np.arange(len(drawn)) < _SAMPLES) | (ellipsoid(drawn) <= 0)]
    if not np.all(scaled.constraint_value(problem.wrap(drawn)) < 0):
        return False
    states = problem.states.clip(problem.wrap(drawn))
    offsets = states - ellipsoid.equilibrium.state
    for period in problem.periods:
        rate = 2 * np.pi / period.length
        offsets[:, period.index] = np.sin(rate * offsets[:, period.index]) / rate
    inputs = problem.inputs.clip(ellipsoid.equilibrium.input + offsets @ ellipsoid.regulator.gain.T)
    now = ellipsoid(states)
    bound = np.where(now < 0, BETA + SLACK_WEIGHT, 1) * now
    following = ellipsoid(scaled.outcomes(states, inputs)).max(axis=1)
    return bool(np.all(following <= bound - ellipsoid.margin))


def _feedback_text(scaled: ScaledProblem, ellipsoid: Ellipsoid) -> dict[str, str]:
    """Write the feedback of `_holds` as an expression for each input."""
    problem = scaled.problem
    centres = zip(problem.states.names, ellipsoid.equilibrium.state.tolist(), strict=True)
    offsets = [f"({name} - {centre!r})" for name, centre in centres]
    for period in problem.periods:
        rate = 2 * np.pi / period.length
        offsets[period.index] = f"sin({rate!r}*{offsets[period.index]})/{rate!r}"
    box = problem.inputs
    table = np.column_stack([ellipsoid.equilibrium.input, box.low, box.high]).tolist()
    texts = {}
    for name, gains, (held, low, high) in zip(
        box.names, ellipsoid.regulator.gain, table, strict=True
    ):
        terms = [f"{gain!r}*{each}" for gain, each in zip(gains.tolist(), offsets, strict=True)]
        texts[name] = f"clip({' + '.join([repr(held), *terms])}, {low!r}, {high!r})"
    return texts
