"""Choose the equilibria, gains and ellipsoids of a lookahead certificate's cores.

Each candidate is tried with the tube itself, and is scored by the share of sample states from
which the cores' feedback alone gives a verified plan.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize

from certify.runtime.lookahead.planner import Planner
from certify.runtime.lookahead.plans import LENGTH
from certify.theory.lookahead import MAX_HORIZON, Core, Lookahead, Matrix
from systems.arrays import Floats, Ints
from systems.dynamics.equilibrium import Equilibrium, NoEquilibriumError, NominalPlant, Regulator
from systems.dynamics.flow import Scheme
from systems.dynamics.uncertainty import Uncertainty
from systems.progress import Progress

_INPUT_WEIGHTS = (1.0, 10.0, 0.1, 100.0)  # Of the LQRs that are tried, against Bryson's rule.
_SPEEDS = (0.0, 0.75, 1.5)  # The decay rate that each must have, over that of the plain LQR.
_TUBE_MULTIPLES = (1.25, 1.6, 2.2)  # Of the tube that the uncertainty alone fills, in a core.
_SIZES = 0.9 * 0.7 ** np.arange(18)  # Of the rest of a core, as a share of the states' scales.
_TIME_CONSTANTS = 10  # The longest plan or cycle that is tried, in those of the plain LQR.
_NEGLIGIBLE = 1e-3  # A tube that is narrower than this share of the states' scales needs no tuning.
_TOO_WIDE = 4.0  # The width that counts for a stage that could not be bounded.
_TYPICAL = 0.75  # The quantile of the plans' widths that training leaves space for.
_TIE = 0.01  # Scores that differ by less than this count as equal.
_RIDGE = 1e-3  # The penalty on the scaled slopes of a gain schedule, for each equilibrium.
_MOST_CORES = 12
_CANDIDATE_CORES = 32
_LEAST_GAIN = 0.02  # A further core must enlarge the set by this share.


class Design(NamedTuple):
    terms: Lookahead
    approach: Regulator  # At the first core.
    tube: Floats  # The factors of a typical plan's tube, step by step.


class _Tuning(NamedTuple):
    """The arguments of an LQR, and the tube's metric over the root of its cost's diagonal."""

    input_weight: float | Floats
    decay: float
    state_weight: float | Floats = 1.0
    metric: float | Floats = 1.0


def matrix(array: Floats) -> Matrix:
    return tuple(map(tuple, array.tolist()))


class CoreDesigner:
    def __init__(
        self,
        plant: NominalPlant,
        scheme: Scheme | None,
        equilibria: Sequence[Equilibrium],
        samples: Floats,
        progress: Progress,
    ) -> None:
        self.plant = plant
        self.scheme = scheme
        self.equilibria = equilibria
        self.samples = samples
        self.progress = progress
        self.plain = plant.regulator(equilibria[0])
        self.decay = max(slowest_mode(self.plain), 0.5)
        self.horizon = int(np.clip(_TIME_CONSTANTS / (1 - self.decay), 100, MAX_HORIZON))

    def design(self) -> Design | None:
        """None if no core can be proved about the first equilibrium."""
        first = self.equilibria[0]
        tunings = [_Tuning(w, self.decay**speed) for speed in _SPEEDS for w in _INPUT_WEIGHTS]
        tried = []
        narrowest = next(self._narrowest(tunings), None)
        for index, tuning in enumerate([narrowest, *tunings] if narrowest else tunings):
            self.progress("Choosing the feedback", index / (len(tunings) + 1))
            if terms := next(self._proved(first, tuning, tunings[0]), None):
                tried.append((self._score(terms), -index, tuning, terms))
                if tuning is narrowest:
                    break
        if not tried:
            return None
        *_, feedback, best = max(tried)

        def score_of(approach: _Tuning) -> float:
            regulator = self._regulator(first, approach)
            core = replace(best.cores[0], approach=matrix(regulator.gain)) if regulator else None
            return self._score(replace(best, cores=(core,))) if core else -1.0

        approach = max(tunings[: 2 * len(_INPUT_WEIGHTS)], key=score_of)
        terms = max(self._proved(first, feedback, approach), key=self._score, default=best)
        if Uncertainty(self.plant.problem).box.width.any():  # Otherwise the gain hardly matters.
            scheduled = replace(terms, schedule=self._schedule(feedback))
            terms = scheduled if self._score(scheduled) >= self._score(terms) - _TIE else terms
        regulator = self._regulator(first, approach) or self.plain
        return Design(
            self._with_more_cores(terms, feedback, approach), regulator, self._typical_tube(terms)
        )

    def _regulator(self, equilibrium: Equilibrium, tuning: _Tuning) -> Regulator | None:
        try:
            return self.plant.regulator(equilibrium, *tuning[:3])
        except NoEquilibriumError:
            return None

    def _narrowest(self, tunings: list[_Tuning]) -> Iterator[_Tuning]:
        """If the plant is uncertain, the weights that give the narrowest tube, by BFGS."""
        plant = self.plant
        n, m = len(plant.state_scale), len(plant.input_scale)

        def width(tuning: _Tuning) -> float:
            terms = self._unsized(self.equilibria[0], tuning, tuning)
            if terms is None:
                return _TOO_WIDE
            tube = self._tube(terms)
            states = np.linalg.norm(tube, axis=2) / plant.state_scale
            inputs = np.linalg.norm(terms.cores[0].gain @ tube, axis=2) / plant.input_scale
            widths = np.full(self.horizon // 2, _TOO_WIDE)
            widths[: len(tube)] = np.linalg.norm(np.hstack([states, 0.5 * inputs]), axis=1)
            return float(np.fmin(widths, _TOO_WIDE).mean())

        def changed(logarithms: Floats) -> _Tuning:
            inputs, states, metric = np.split(np.exp(np.clip(logarithms, -8, 8)), [m, m + n])
            return _Tuning(start.input_weight * inputs**2, start.decay, states**2, metric)

        def objective(logarithms: Floats) -> float:
            self.progress("Narrowing the tube", 0.0)
            return float(np.log(width(changed(logarithms))))

        start = min(tunings, key=width)
        if _NEGLIGIBLE < width(start) < _TOO_WIDE:
            options = {"maxfun": 20 * (2 * n + m), "eps": 1e-4, "ftol": 1e-3}
            yield changed(
                minimize(objective, np.zeros(2 * n + m), method="L-BFGS-B", options=options).x
            )

    def _schedule(self, feedback: _Tuning) -> tuple[Matrix, ...]:
        """Fit how the LQR's gain varies from one equilibrium to another, as with a heading."""
        plant = self.plant
        regulators = [(each.state, self._regulator(each, feedback)) for each in self.equilibria]
        states = np.array([state for state, regulator in regulators if regulator])
        gains = np.array([regulator.gain for _, regulator in regulators if regulator])
        middle = states.mean(axis=0)
        scaled = (states - middle) / plant.state_scale
        features = np.stack([scaled, scaled**2], axis=2)
        for period in plant.problem.periods:
            angles = 2 * np.pi / period.length * states[:, period.index]
            features[:, period.index] = np.column_stack([np.sin(angles), np.cos(angles)])
        table = (features - features.mean(axis=0)).reshape(len(states), -1)
        normal = table.T @ table + _RIDGE * len(states) * np.eye(table.shape[1])
        slopes = np.linalg.solve(normal, table.T @ gains.reshape(len(states), -1))
        slopes = slopes.reshape(-1, 2, *gains.shape[1:])
        relative = np.abs(slopes * plant.state_scale / plant.input_scale[:, None])
        for index, (linear, square) in enumerate(slopes):
            if relative[index].max() < _NEGLIGIBLE:
                slopes[index] = 0
            elif plant.problem.states.names[index] not in plant.problem.periodic:
                square /= plant.state_scale[index] ** 2
                linear[:] = linear / plant.state_scale[index] - 2 * middle[index] * square
        return tuple(map(matrix, slopes.reshape(-1, *gains.shape[1:]))) if slopes.any() else ()

    def _unsized(
        self,
        equilibrium: Equilibrium,
        feedback: _Tuning,
        approach: _Tuning,
        like: Lookahead | None = None,
    ) -> Lookahead | None:
        """Terms with one core, which is next to a point. They are otherwise `like` these."""
        holding = self._regulator(equilibrium, feedback)
        heading = holding if approach is feedback else self._regulator(equilibrium, approach)
        if holding is None or heading is None:
            return None
        core = Core(
            state=tuple(equilibrium.state.tolist()),
            input=tuple(equilibrium.input.tolist()),
            gain=matrix(holding.gain),
            approach=matrix(heading.gain),
            shape=matrix(np.diag(1e-12 * self.plant.state_scale)),
            steps=self.horizon // 2,
        )
        metric = tuple((feedback.metric * np.sqrt(np.diag(holding.cost))).tolist())
        like = like or Lookahead((), self.horizon, 0, metric, matrix(heading.cost))
        return replace(like, cores=(core,))

    def _proved(
        self,
        equilibrium: Equilibrium,
        feedback: _Tuning,
        approach: _Tuning,
        like: Lookahead | None = None,
    ) -> Iterator[Lookahead]:
        """Terms with one core, which is the largest that is proved of each of several shapes."""
        terms = self._unsized(equilibrium, feedback, approach, like)
        holding, heading = (self._regulator(equilibrium, each) for each in (feedback, approach))
        if terms is None or holding is None or heading is None:
            return
        scale = self.plant.state_scale
        core = terms.cores[0]
        settled = self._tube(terms)[-1]
        planner = Planner(self.plant.problem, self.scheme, terms)
        for shape in _shapes(holding, heading, scale):
            for multiple in _TUBE_MULTIPLES:
                for size in _SIZES:
                    whole = size**2 * shape + multiple**2 * settled @ settled.T
                    factor = np.linalg.cholesky(whole + 1e-9 * np.diag(np.diag(whole)))
                    planner.prove([factor])
                    if not planner.unproved:
                        steps = min(2 * int(planner.machine.cores.ends[0, LENGTH]) + 2, core.steps)
                        yield replace(
                            terms, cores=(replace(core, shape=matrix(factor), steps=steps),)
                        )
                        break
                if np.all(np.linalg.norm(settled, axis=1) < _NEGLIGIBLE * scale):
                    break

    def _tube(self, terms: Lookahead) -> Floats:
        """A core of no size is never proved, and its stages are the tube from its centre."""
        shape = matrix(np.diag(1e-12 * self.plant.state_scale))
        point = replace(terms.cores[0], shape=shape, steps=self.horizon // 2)
        planner = Planner(self.plant.problem, self.scheme, replace(terms, cores=(point,)))
        return np.array(planner.machine.cores.factors[0, : max(planner.stages_bounded, 1)])

    def _typical_tube(self, terms: Lookahead) -> Floats:
        """At each step, a rather wide one of the plans' ellipsoids, or the one at the equilibrium.

        An uncertain parameter may have no effect at rest, so the equilibrium's alone will not do.
        """
        tube = self._tube(terms)
        planner = Planner(self.plant.problem, self.scheme, terms)
        plans = [] if planner.unproved else [planner.tube_from(state) for state in self.samples]

        def width(factor: Floats) -> float:
            return float(np.linalg.norm(factor / self.plant.state_scale[:, None]))

        for step in range(len(tube)):
            if factors := sorted((plan[step] for plan in plans if step < len(plan)), key=width):
                tube[step] = max(tube[step], factors[int(_TYPICAL * len(factors))], key=width)
        return tube

    def _lengths(self, terms: Lookahead) -> Ints:
        planner = Planner(self.plant.problem, self.scheme, terms)
        if planner.unproved:
            return np.full(len(self.samples), -1)
        return planner.plan_lengths(self.samples)

    def _score(self, terms: Lookahead) -> float:
        """Mostly the share of the samples that are covered, and a little the shortness of plans."""
        lengths = self._lengths(terms)
        covered = lengths[lengths >= 0]
        shortness = 1 - covered.mean() / self.horizon if len(covered) else 0.0
        return float(len(covered) / len(lengths) + 0.1 * shortness)

    def _with_more_cores(self, terms: Lookahead, feedback: _Tuning, approach: _Tuning) -> Lookahead:
        """Add cores greedily, each time the one that covers the most of what is left."""
        candidates = []
        for index, equilibrium in enumerate(self.equilibria[1:_CANDIDATE_CORES]):
            self.progress("Trying further cores", index / _CANDIDATE_CORES)
            if single := next(self._proved(equilibrium, feedback, approach, terms), None):
                candidates.append((single.cores[0], self._lengths(single) >= 0))
        covered = self._lengths(terms) >= 0
        while candidates and len(terms.cores) < _MOST_CORES:
            core, reached = max(candidates, key=lambda each: np.count_nonzero(each[1] & ~covered))
            if np.count_nonzero(reached & ~covered) <= _LEAST_GAIN * np.count_nonzero(covered):
                break
            terms = replace(terms, cores=(*terms.cores, core))
            covered |= reached
        return terms


def slowest_mode(regulator: Regulator) -> float:
    return float(np.abs(np.linalg.eigvals(regulator.a + regulator.b @ regulator.gain)).max())


def _shapes(holding: Regulator, heading: Regulator, scale: Floats) -> Iterator[Floats]:
    """Shape matrices that just fit the states' scales.

    A Gramian is long along the slow modes, by which plans arrive. A level set of the cost shrinks
    at every step, which suits a strongly nonlinear plant.
    """
    shapes = []
    for regulator in (holding, heading):
        closed = (regulator.a + regulator.b @ regulator.gain) * scale / scale[:, None]
        shapes.append(solve_discrete_lyapunov(closed, np.eye(len(scale))))
    shapes.append(np.linalg.inv(holding.cost * np.outer(scale, scale)))
    for shape in shapes:
        yield 0.5 * (shape + shape.T) / np.diag(shape).max() * np.outer(scale, scale)
