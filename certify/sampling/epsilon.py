"""What samples say about a theorem's ε: a lower bound, and an estimate with Hoeffding's bound.

The lower bound is rigorous, because each point that it rests on is a counterexample to every
smaller ε. The estimate is not. A sample misses the worst points, so it may be below every valid ε.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from certify.proving.exclusions import Exclusions
from certify.proving.plants import Plant
from certify.results.sampled_epsilon import SampledEpsilon
from certify.sampling.draws import Draw, UniformSource
from certify.sampling.tally import tally, worst_of_units
from certify.theory.obligations import Condition, barrier_of, conditions, ideal
from certify.theory.thresholds import Rule, Terms, theorem_terms
from proofs.confidence import clopper_pearson, hoeffding
from proofs.obligation import Obligation

# The points for each condition: to choose ε, and to test it.
SELECTION_SAMPLES = 50_000
TEST_SAMPLES = 100_000

# The chosen ε is this multiple of the least that fits the first sample.
_PADDING = 1.1
# The worst points that are examined in one round, and the most rounds.
_PEAKS = 32
_ROUNDS = 40
# The random streams of the two samples. The attempts of `certify` count from 0.
_CHOOSING = -1
_TESTING = -2


def lower_bound(plant: Plant, terms: Terms, seed: int, count: int = SELECTION_SAMPLES) -> float:
    """No smaller ε is valid, by a log's rows or by `count` points of the safe set of `terms`."""
    chosen = _conditions_on_epsilon(plant, terms.rule)
    if plant.log is None:
        parts = {
            name: [
                draw.points for draw in _fresh(plant, each.at(ideal(terms)), seed, _CHOOSING, count)
            ]
            for name, each in chosen.items()
        }
        draws = {name: Draw.independent(np.vstack(part)) for name, part in parts.items() if part}
    else:
        problem = plant.problem
        states = problem.wrap(plant.log.states)
        inside = problem.states.contains(states) & problem.inputs.contains(plant.log.inputs)
        rows = np.hstack([states, plant.log.inputs, plant.log.next_states])
        draws = {"invariant": Draw.independent(rows[inside])}
    return _fixed_point(chosen, draws, terms.rule, barrier_of(plant.problem).beta or 0.0)


def sampled_epsilon(
    plant: Plant,
    terms: Terms,
    *,
    seed: int,
    confidence: float,
    selection: int = SELECTION_SAMPLES,
    samples: int = TEST_SAMPLES,
) -> SampledEpsilon | None:
    """Choose ε on a sample of the safe set of `terms`, and test it once on a fresh sample.

    The test is on the safe set of the chosen ε, and 1 − `confidence` is split evenly over the
    conditions. The result is None if no point of that set was drawn.
    """
    assert plant.log is None
    epsilon = _PADDING * lower_bound(plant, terms, seed, selection)
    limits = ideal(theorem_terms(terms.rule, barrier_of(plant.problem).beta or 0.0, epsilon))
    obligations = [each.at(limits) for each in _conditions_on_epsilon(plant, terms.rule).values()]
    delta = (1 - confidence) / len(obligations)
    counts = [tally(each, _fresh(plant, each, seed, _TESTING, samples)) for each in obligations]
    if not all(each.samples for each in counts):
        return None
    worst = max(counts, key=lambda each: hoeffding(each.violations, each.samples, delta))
    return SampledEpsilon(
        epsilon=epsilon,
        samples=worst.samples,
        violations=worst.violations,
        confidence=confidence,
        hoeffding=hoeffding(worst.violations, worst.samples, delta),
        clopper_pearson=max(
            clopper_pearson(each.violations, each.samples, delta) for each in counts
        ),
    )


def _conditions_on_epsilon(plant: Plant, rule: Rule) -> dict[str, Condition]:
    """(20a) and (20b) of Theorem 2, or the error bound of Theorem 1."""
    found = conditions(plant.problem, rule, plant.successor)
    names = ("invariant",) if rule == "theorem1" else ("feasible", "invariant")
    return {name: found[name] for name in names}


def _fresh(
    plant: Plant, obligation: Obligation, seed: int, stream: int, count: int
) -> Iterator[Draw]:
    """Uniform points that meet the premises. Different streams give independent samples."""
    simulator = None if plant.successor.is_exact else plant.step
    # Without equations, only `invariant` has a next state for the simulator to fill in.
    source = UniformSource(
        plant.problem, simulator if obligation.name == "invariant" else None, seed
    )
    return source.fresh(obligation, stream, count, math.inf)


def _fixed_point(
    chosen: Mapping[str, Condition], draws: Mapping[str, Draw], rule: Rule, beta: float
) -> float:
    """Iterate ε ← the worst error among the points of S(ε), from 0 until it stops growing."""
    known = Exclusions(ideal(theorem_terms(rule, beta, 1.0)))
    epsilon = 0.0
    for _ in range(_ROUNDS):
        limits = ideal(theorem_terms(rule, beta, 1.001 * epsilon))
        for name, draw in draws.items():
            rows, claims = worst_of_units(chosen[name].at(limits), draw)
            if len(failing := rows[claims > 0][:_PEAKS]):
                known.add_points(chosen[name], draw.points[failing])
        before = epsilon
        epsilon = known.lower_bound()
        if epsilon <= 1.001 * before:
            break
    return epsilon
