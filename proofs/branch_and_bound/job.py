"""One job of branch and bound: bound a batch of boxes, and split those that stay open."""

from typing import NamedTuple

import numpy as np

from proofs import tree
from proofs.obligation import Backend, Obligation, Verdicts
from proofs.points import PointChecker
from proofs.taylor.bounder import TaylorBounder
from proofs.tree import OPEN, Tree
from systems.arrays import Floats, Ints

# A side is not halved below this share of the root's, which keeps trees within tree.MAX_HALVINGS.
_NARROWEST = 2.0**-80
# At each level, the centres of this many open boxes are tested as counterexamples. They are those
# with the largest estimated violation. Two more are taken, in case the estimate misleads.
_CANDIDATES = 6


class Expansion(NamedTuple):
    """The subtrees below a job's boxes, coded like a tree but with one root for each box."""

    codes: Tree
    low: Floats  # The boxes of the last nodes, which are open and yet to be bounded.
    high: Floats
    closed_share: float  # The share of the obligation's volume that was closed.
    violations: Floats  # Confirmed counterexamples.
    stuck: Floats  # Points where no splitting will close the obligation.


class NodeExpander:
    """Bounds boxes, halves those that stay open, and tests their centres. Threads may share it."""

    def __init__(self, obligation: Obligation, backend: Backend) -> None:
        self.obligation = obligation
        self.backend = backend
        self.bounder = backend(obligation)
        self._native = self.bounder if backend is TaylorBounder else TaylorBounder(obligation)
        self._point_checker = PointChecker(obligation)
        box = obligation.box
        self._influence = np.array([obligation.influence.get(n, 1.0) for n in box.names])[:, None]
        self._full_widths = np.where(box.width > 0, box.width, 1.0)[:, None]

    def __call__(self, low: Floats, high: Floats, max_boxes: int) -> Expansion:
        """Bound these boxes, and then whole levels below them, up to `max_boxes` in all."""
        levels: list[Tree] = []
        candidates = []
        stuck = []
        closed_lows = []
        closed_highs = []
        while len(low) and (len(low) <= max_boxes or not levels):
            max_boxes -= len(low)
            centres = 0.5 * (low + high)
            rows = self.obligation.choose(centres)
            verdicts = self._decide(low, high, rows)
            closed = verdicts.closed
            closed_lows.append(low.compress(closed, axis=0))
            closed_highs.append(high.compress(closed, axis=0))
            (left,) = (~closed).nonzero()
            low, high = low.take(left, axis=0), high.take(left, axis=0)
            candidates.append(centres.take(left[_candidates(verdicts.alarm[left])], axis=0))
            scores = verdicts.scores.T.take(left, axis=1).T
            axes = self._axes(low, high, scores, verdicts.unexplained[left])
            if not (halved := axes >= 0).all():
                stuck.append(centres[left[~halved]])
                low, high = low[halved], high[halved]
                left, axes = left[halved], axes[halved]
            codes = np.where(closed, rows, OPEN).astype(np.int32)
            codes[left] = -2 - axes
            levels.append(codes)
            low, high = tree.halves(low, high, axes)
        box = self.obligation.box
        closed_share = tree.share(box, np.concatenate(closed_lows), np.concatenate(closed_highs))
        codes = np.concatenate([*levels, np.full(len(low), OPEN, np.int32)])
        violations, unclosable = self._test_points(np.vstack(candidates))
        return Expansion(
            codes, low, high, closed_share, violations, np.vstack([unclosable, *stuck])
        )

    def _decide(self, low: Floats, high: Floats, rows: Ints) -> Verdicts:
        size = self.bounder.batch
        if len(low) <= size:
            return self.bounder.decide(low, high, rows)
        parts = [
            self.bounder.decide(low[at : at + size], high[at : at + size], rows[at : at + size])
            for at in range(0, len(low), size)
        ]
        return Verdicts(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _axes(self, low: Floats, high: Floats, scores: Floats, unexplained: Floats) -> Ints:
        """The variable to halve in each box, or −1 if none can be.

        This branching heuristic takes the variable that adds most to the looseness of the bound.
        Looseness that the back end assigns to no variable counts toward the relatively wider
        sides. If there are no usable scores, the relatively widest side is halved. Each width is
        weighed by the variable's influence.
        """
        # Each variable gets a row, since numpy is slow to reduce along short rows.
        low, high, scores = (np.ascontiguousarray(each.T) for each in (low, high, scores))
        relative = (high - low) / self._full_widths
        middle = 0.5 * (low + high)
        allowed = (low < middle) & (middle < high) & (relative > _NARROWEST)
        allowed &= scores != -np.inf
        allowed[self.obligation.splittable :] = False
        relative = np.where(allowed, relative * self._influence, 0.0)
        with np.errstate(all="ignore"):
            relative /= relative.max(axis=0)
            scores = np.where(allowed, scores + unexplained * relative, 0.0)
            best = scores.max(axis=0)
        informed = np.isfinite(best) & (best > 0)
        axes = np.where(informed, scores, relative).argmax(axis=0)
        return np.where(allowed.any(axis=0), axes, -1)

    def _test_points(self, points: Floats) -> tuple[Floats, Floats]:
        """Of the points that do not close even as boxes of no width: the counterexamples, and
        the rest, where the margin is too small or a value is undefined.
        """
        if not len(points):
            return points, points
        box = self.obligation.box
        held = self.obligation.splittable  # The first variable that is never split.
        low, high = points.copy(), points.copy()
        low[:, held:], high[:, held:] = box.low[held:], box.high[held:]
        points = points[~self._native.decide(low, high, self.obligation.choose(points)).closed]
        if not len(points):
            return points, points
        violated = self._point_checker.violated(points)
        return points[violated], points[~violated]


def _candidates(alarm: Floats) -> Ints:
    """The boxes whose centres to test, given the estimated violation at each."""
    if len(alarm) <= _CANDIDATES + 2:
        return np.arange(len(alarm))
    top = (-alarm).argpartition(_CANDIDATES)[:_CANDIDATES]  # NaN sorts last.
    return np.concatenate([top, [len(alarm) // 3, 2 * len(alarm) // 3]])
