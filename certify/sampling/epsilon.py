"""What samples say about a theorem's ε: a lower bound, and an estimate with Hoeffding's bound.

The lower bound is rigorous, because each point that it rests on is a counterexample to every
smaller ε. The estimate is not. A sample misses the worst points, so it may be below every valid ε.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from certify.proving.exclusions import Exclusions
from certify.proving.plants import Plant
from certify.results.sampled_epsilon import SampledEpsilon
from certify.sampling.draws import Draw, UniformSource
from certify.sampling.tally import tally, worst_of_units
from certify.theory.obligations import Condition, barrier_of, conditions, ideal
from certify.theory.thresholds import Rule, Terms, theorem_terms
from proofs.confidence import clopper_pearson, hoeffding
from systems.arrays import Floats

# The uniform points for each condition that ε is chosen on, and that it is tested on.
SELECTION_SAMPLES = 20_000
TEST_SAMPLES = 100_000
# The largest errors lie in a thin layer at the boundary of S, which uniform points seldom hit. So
# the first sample grows in rounds, by neighbours of its worst points at these distances, as shares
# of each range.
RADII = tuple(np.geomspace(0.03, 2e-4, 12).tolist())

# The chosen ε is this multiple of the least that fits the first sample.
_PADDING = 1.1
# The worst points of one round, and the neighbours of each.
_PEAKS = 64
_NEIGHBOURS = 24
# The most iterations of ε on a sample.
_ITERATIONS = 40
# The random streams of the two samples. The attempts of `certify` count from 0.
_CHOOSING = -1
_TESTING = -2


def lower_bound(
    plant: Plant,
    terms: Terms,
    seed: int,
    count: int = SELECTION_SAMPLES,
    radii: Sequence[float] = RADII,
) -> float:
    """No smaller ε is valid, by a log's rows or by a sample of the safe set of `terms`."""
    chosen = _conditions_on_epsilon(plant, terms.rule)
    search = _FixedPoint(chosen, terms.rule, barrier_of(plant.problem).beta or 0.0)
    if plant.log is not None:
        problem = plant.problem
        states = problem.wrap(plant.log.states)
        inside = problem.states.contains(states) & problem.inputs.contains(plant.log.inputs)
        rows = np.hstack([states, plant.log.inputs, plant.log.next_states])
        search.add("invariant", rows[inside])
        return search.epsilon
    obligations = {name: each.at(ideal(terms)) for name, each in chosen.items()}
    sources = {name: _source(plant, name, seed) for name in chosen}
    for name, obligation in obligations.items():
        if draws := list(sources[name].fresh(obligation, _CHOOSING, count, math.inf)):
            search.add(name, np.vstack([each.points for each in draws]))
    rng = np.random.default_rng(seed)
    for radius in radii:
        for name, worst in search.worst.items():
            box = obligations[name].box
            near = worst.repeat(_NEIGHBOURS, axis=0)
            near = box.clip(near + radius * box.width * rng.normal(size=near.shape))
            if len(near):
                search.add(name, sources[name].with_next_states(obligations[name], near))
    return search.epsilon


def sampled_epsilon(
    plant: Plant,
    terms: Terms,
    *,
    seed: int,
    confidence: float,
    selection: int = SELECTION_SAMPLES,
    radii: Sequence[float] = RADII,
    samples: int = TEST_SAMPLES,
) -> SampledEpsilon | None:
    """Choose ε on a sample of the safe set of `terms`, and test it once on a fresh sample.

    The test is on the safe set of the chosen ε, and 1 − `confidence` is split evenly over the
    conditions. The result is None if no point of that set was drawn.
    """
    assert plant.log is None
    epsilon = _PADDING * lower_bound(plant, terms, seed, selection, radii)
    limits = ideal(theorem_terms(terms.rule, barrier_of(plant.problem).beta or 0.0, epsilon))
    obligations = [each.at(limits) for each in _conditions_on_epsilon(plant, terms.rule).values()]
    delta = (1 - confidence) / len(obligations)
    counts = [
        tally(each, _source(plant, each.name, seed).fresh(each, _TESTING, samples, math.inf))
        for each in obligations
    ]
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


def _source(plant: Plant, name: str, seed: int) -> UniformSource:
    """Without equations, only `invariant` has a next state for the simulator to fill in."""
    is_simulated = name == "invariant" and not plant.successor.is_exact
    return UniformSource(plant.problem, plant.step if is_simulated else None, seed)


class _FixedPoint:
    """Iterates ε ← the worst error among the known points of S(ε), until it stops growing."""

    def __init__(self, chosen: Mapping[str, Condition], rule: Rule, beta: float) -> None:
        self._conditions = chosen
        self._terms = partial(theorem_terms, rule, beta)
        self._known = Exclusions(ideal(self._terms(1.0)))
        self._points: dict[str, Floats] = {}
        self.epsilon = 0.0
        # For each condition, its worst points in the present S(ε).
        self.worst: dict[str, Floats] = {}

    def add(self, name: str, points: Floats) -> None:
        """Take account of more points of one condition."""
        self._points[name] = np.vstack([self._points.get(name, points[:0]), points])
        for _ in range(_ITERATIONS):
            obligation = self._conditions[name].at(ideal(self._terms(1.001 * self.epsilon)))
            rows, claims = worst_of_units(obligation, Draw.independent(self._points[name]))
            self.worst[name] = self._points[name][rows[:_PEAKS]]
            if len(failing := self.worst[name][claims[:_PEAKS] > 0]):
                self._known.add_points(self._conditions[name], failing)
            before = self.epsilon
            self.epsilon = self._known.lower_bound()
            if self.epsilon <= 1.001 * before:
                return
