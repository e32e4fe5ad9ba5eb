"""Choose how to integrate a problem's [derivatives]: the substeps, the order and the radii.

Every scheme is sound, so no proof rests on this choice, and a certificate stores the one it used.
The aim is the smallest graph whose enclosure is narrow beside the distance that a step moves.
"""

from functools import lru_cache

import numpy as np

from proofs.taylor.bounder import Encloser
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.equations import vector_field
from systems.dynamics.flow import MAX_SUBSTEPS, Scheme, VectorField
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

_SAMPLES = 512
_BOX_RADIUS = 0.02  # The radii must suit boxes of this size, as a share of each variable's range.
_TOLERANCE = 5e-4  # The enclosure's width at a point, as a share of a typical step's movement.
_TYPICAL = 0.75  # This share of the samples must meet the tolerance. Those at a jump cannot.
_SUBSTEPS = (1, 2, 4, 8, 16, 32, 64)
_ORDERS = (1, 2, 3, 4)
_MOST_NODES = 4000  # In the graph of one step,
_MOST_COPIES = 60  # or this many times the size of the equations, if that is more.
_WORTHWHILE = 0.6  # Short of the tolerance, a larger graph must cut the width to this share.
_INFLATION = 1.5  # Of the radii, in each round of the search for a tube that holds the solution.
_ROUNDS = 24
_COVERAGES = (1.0, 0.98, 0.8, 0.4)  # The shares of the samples that a tube must suit, in turn.


def scheme_for(problem: Problem, refinement: int = 0) -> Scheme | None:
    """None unless the problem has [derivatives]. Each `refinement` quarters the substep."""
    if problem.derivatives is None or problem.sample_time is None:
        return None
    box = problem.states * problem.inputs * problem.parameters
    # Theorem 1 speaks of the whole domain. Otherwise only states within the constraints matter.
    everywhere = problem.barrier is not None and problem.barrier.is_cbf
    region = graph.constant(-1.0) if everywhere else problem.constraint
    field = vector_field(problem)
    ranges = tuple(zip(box.names, box.low.tolist(), box.high.tolist(), strict=True))
    return _planned(field.names, field.derivatives, ranges, region, problem.sample_time, refinement)


@lru_cache(maxsize=32)
def _planned(
    names: tuple[str, ...],
    derivatives: tuple[Node, ...],
    ranges: tuple[tuple[str, float, float], ...],
    region: Node,
    sample_time: float,
    refinement: int,
) -> Scheme:
    box = Box.of({name: (low, high) for name, low, high in ranges})
    planner = _Planner(VectorField(names, derivatives), box, region, sample_time)
    scheme = planner.best()
    substeps = min(scheme.substeps * 4**refinement, MAX_SUBSTEPS)
    if substeps > scheme.substeps and (radii := planner.radii(substeps)):
        refined = Scheme(substeps, scheme.order, radii)
        return refined if planner.flow(refined) else scheme
    return scheme


class _Planner:
    def __init__(self, field: VectorField, box: Box, region: Node, sample_time: float) -> None:
        self.field = field
        self.box = box
        self.sample_time = sample_time
        self.start = [graph.variable(name) for name in field.names]
        self.coverage = 1.0  # The share of the samples at which the tube must hold.

        rng = np.random.default_rng(0)
        points = box.clip(box.low + box.width * rng.uniform(-0.1, 1.1, (32 * _SAMPLES, len(box))))
        violation = np.nan_to_num(Function([region], box.names)(points)[:, 0], nan=np.inf)
        self.points = points[np.argsort(np.maximum(violation, 0), kind="stable")[:_SAMPLES]]
        rates = Function(field.derivatives, box.names)(self.points)
        speed = np.abs(rates[np.isfinite(rates).all(axis=1)])
        width = box.width[: len(self.start)]
        movement = sample_time * speed.mean(axis=0) if len(speed) else width
        self.scale = np.maximum(np.minimum(movement, 0.1 * width), 1e-6 * width + 1e-12)

    def best(self) -> Scheme:
        """A pole or an escaping solution among the samples leaves a scheme for the rest."""
        for coverage in _COVERAGES:
            self.coverage = coverage
            if scheme := self._cheapest():
                return scheme
        return Scheme(1, 1, tuple(self.scale.tolist()))

    def _cheapest(self) -> Scheme | None:
        tried: list[tuple[int, float, Scheme]] = []  # The size of its graph, and its width.
        most_nodes = max(_MOST_NODES, _MOST_COPIES * len(graph.walk(self.field.derivatives)))
        for substeps in _SUBSTEPS:
            radii = self.radii(substeps)
            for order in _ORDERS if radii else ():
                scheme = Scheme(substeps, order, radii or ())
                end = self.flow(scheme)
                if end is None or (size := len(graph.walk(end))) > most_nodes:
                    if order == 1:
                        return self._pick(tried)
                    break
                tried.append((size, self._width(end), scheme))
                if tried[-1][1] <= _TOLERANCE:
                    most_nodes = size
                    break
        return self._pick(tried)

    @staticmethod
    def _pick(tried: list[tuple[int, float, Scheme]]) -> Scheme | None:
        chosen = None
        narrowest = np.inf
        for _, width, scheme in sorted(tried, key=lambda entry: entry[0]):
            if width <= _TOLERANCE:
                return scheme
            if width < _WORTHWHILE * narrowest:
                chosen, narrowest = scheme, width
        return chosen

    def flow(self, scheme: Scheme) -> list[Node] | None:
        """None if the graph would be too large."""
        try:
            return self.field.flow(self.start, graph.constant(self.sample_time), scheme)
        except InputError:
            return None

    def radii(self, substeps: int) -> tuple[float, ...] | None:
        """Inflate the tube until the solution stays well inside it. None if that diverges."""
        names = [f"{name} radius" for name in self.field.names]
        step = graph.constant(self.sample_time / substeps)
        _, strays = self.field.straying(self.start, step, list(map(graph.variable, names)))
        encloser = Encloser(strays, self.box.names, names)
        reach = _BOX_RADIUS * self.box.width
        low, high = self.box.clip(self.points - reach), self.box.clip(self.points + reach)

        def needed(radii: Floats) -> Floats:
            most = encloser.run(low, high, np.tile(radii, (len(low), 1)))[1]
            most = most[np.isfinite(most).all(axis=1)]
            if len(most) < _SAMPLES // 4:
                return np.full(len(radii), np.inf)
            return np.asarray(np.quantile(most, self.coverage, axis=0))

        # The floor leaves a margin for the states that the samples miss.
        floor = needed(0 * self.scale) + 0.01 * self.scale / substeps
        radii = floor
        for _ in range(_ROUNDS):
            if not np.all(radii < 1e3 * self.scale + self.box.width[: len(radii)]):
                return None
            larger = _INFLATION * needed(radii) + floor
            if np.all(larger <= 1.05 * radii):
                return tuple(larger.tolist())
            radii = larger
        return None

    def _width(self, end: list[Node]) -> float:
        least, most = Encloser(end, (), self.box.names).at(self.points)
        widths = np.nan_to_num((most - least) / self.scale, nan=np.inf).max(axis=1)
        return float(np.sort(widths)[int(_TYPICAL * self.coverage * len(widths))])
