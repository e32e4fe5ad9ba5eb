"""Write what was identified from a noisy log as the [fitted] table of a problem."""

import numpy as np

from learners.identification.noisy.coverage import Coverage, reached_part
from learners.identification.noisy.formula import Formula, fit_formula
from learners.identification.noisy.networks import NetworkNames, fit_network
from learners.identification.noisy.noise import estimate_noise, upper_ends
from learners.identification.noisy.steps import LoggedSteps
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.periodic import shortest_change
from systems.expressions.evaluation import Function
from systems.problems.builder import build_problem, with_fitted
from systems.problems.problem import Problem
from systems.problems.schema import BarrierTable, Expression, FittedTable, Range
from systems.problems.table_reader import OF_STATES_AND_INPUTS, TableReader

# The hidden layers of a network for what a formula misses, and the most rows that it is fitted to.
_HIDDEN = (10, 10)
_NETWORK_ROWS = 6000
# A long formula leaves a rough residual, so a network is also tried beside one with this many
# nonlinear terms.
_TERMS_BESIDE_NETWORK = 1
# The network is kept if it leaves at most this share of the residual, on rows that it has not seen.
_MOST_LEFT = 0.9
# The box may leave out this share of the tolerated rate in the training half. The rest of the rate
# is left for the width of the confidence interval.
_SPENT_ON_TRAINING = 1 / 4
# The least half-width of the box, as a share of the state's largest magnitude. It covers rounding.
_LEAST_BOUND = 1e-12


def fitted_problem(steps: LoggedSteps, formula: Formula, tolerated_rate: float | None) -> Problem:
    """The problem with a fitted model as its plant, which no held-out row has tested yet.

    The residual box holds every residual of these steps, unless a rate of violations is tolerated.
    """
    problem = steps.problem
    states = problem.states
    names = NetworkNames(problem)
    short = fit_formula(steps, _TERMS_BESIDE_NETWORK)
    dynamics: dict[str, Expression] = {
        name: f"{name} {_best_change(steps, index, (formula, short), names)}"
        for index, name in enumerate(states.names)
    }
    limits = reached_part(problem.inputs, steps.inputs)
    coverage = Coverage(steps, names)
    region = coverage.region()
    input_ranges = coverage.input_ranges(limits)

    reader = TableReader(problem.document, names.networks)
    nodes = reader.each("the fitted model", dynamics, states, OF_STATES_AND_INPUTS)
    predicted, slopes = Function(nodes, steps.extent.names).jacobian(steps.pairs)
    slopes = slopes[:, :, : len(states)]
    residuals = shortest_change(problem.periods, steps.states + steps.moves - predicted)
    share = (tolerated_rate or 0) * _SPENT_ON_TRAINING / (2 * len(states))
    ignored = int(share * (steps.units.max() + 1))
    least = _LEAST_BOUND * np.abs(steps.states).max(axis=0)
    high = np.maximum(upper_ends(steps.units, residuals, ignored), least)
    low = -np.maximum(upper_ends(steps.units, -residuals, ignored), least)
    stated = _stated_residual(problem, slopes)
    noise = estimate_noise(steps, residuals, slopes)
    # The next reading's sensor error is a part of the residual, so that box stands for it too.
    radius = np.maximum(high, -low)
    errors = problem.measurement
    table = FittedTable(
        unit="episode",
        samples=0,
        violations=0,
        steps=0,
        checksum="",
        region=region,
        dynamics=dynamics,
        residual=_ranges(states, np.minimum(low, stated.low), np.maximum(high, stated.high)),
        sensor_error=_ranges(
            states, np.minimum(-radius, errors.low), np.maximum(radius, errors.high)
        ),
        inputs=input_ranges,
        noise=dict(zip(states.names, noise, strict=True)),
    )
    narrowed = {
        name: [float(limits.low[index]), float(limits.high[index])]
        for index, name in enumerate(limits.names)
        if limits.width[index] < problem.inputs.width[index]
    }
    changes = {
        "inputs": problem.document.inputs | narrowed,
        "networks": {name: f"{name}.onnx" for name in names.networks},
        "disturbance": {},
        "measurement": {},
        "barrier": _barrier_within(problem, narrowed),
    }
    document = problem.document.model_copy(update=changes)
    return with_fitted(build_problem(document, names.networks, problem.source), table)


def _barrier_within(problem: Problem, narrowed: dict[str, list[float]]) -> BarrierTable | None:
    """The problem's own [barrier], with its listed inputs moved into the narrowed limits."""
    table = problem.document.barrier
    if table is None or table.actions is None:
        return table
    limits = [narrowed.get(name, [-np.inf, np.inf]) for name in problem.inputs.names]
    return table.model_copy(
        update={"actions": np.clip(table.actions, *np.array(limits).T).tolist()}
    )


def _best_change(
    steps: LoggedSteps, index: int, formulas: tuple[Formula, ...], names: NetworkNames
) -> str:
    """One state's change: the first formula, or any formula with a network, if that is better.

    A network follows what no short formula can, such as the kink of a friction.
    """
    rows = steps.balanced_rows(2 * _NETWORK_ROWS)
    is_fitted = steps.units[rows] % 2 == 0
    fitted = rows[is_fitted]
    unseen = rows[~is_fitted]
    normalisation = steps.normalisation(steps.pairs.shape[1])
    residuals = {each.changes[index]: each.residuals[:, index] for each in formulas}
    # The box follows the largest residuals, for which the fourth power stands in.
    least = _MOST_LEFT * np.linalg.norm(formulas[0].residuals[unseen, index], 4)
    best = None
    for change, residual in residuals.items():
        if len(fitted) and len(unseen) and (scale := float(np.std(residual[rows]))):
            net = fit_network(normalisation, _HIDDEN, steps.pairs[fitted], residual[fitted] / scale)
            left = np.linalg.norm(residual[unseen] - scale * net(steps.pairs[unseen]), 4)
            if left < least:
                least = left
                best = change, net, scale
    if best is None:
        return formulas[0].changes[index]
    change, net, scale = best
    return f"{change} + {names.call(f'fitted_{steps.extent.names[index]}', net, scale)}"


def _stated_residual(problem: Problem, slopes: Floats) -> Box:
    """The residual w + e⁺ − A·e that the problem's [disturbance] and [measurement] allow."""
    errors = problem.measurement
    spread = (np.eye(len(errors)) + np.abs(slopes).max(axis=0)) @ errors.width / 2
    return Box(errors.names, problem.disturbance.low - spread, problem.disturbance.high + spread)


def _ranges(states: Box, low: Floats, high: Floats) -> dict[str, Range]:
    """The ranges, rounded outward to three digits."""

    def outward(value: float) -> float:
        return float(f"{value * 1.005:.3g}")

    return {
        name: [outward(low[index]), outward(high[index])] for index, name in enumerate(states.names)
    }
