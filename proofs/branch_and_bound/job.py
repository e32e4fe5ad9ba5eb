"""One job of branch and bound: grow subtrees from a batch of boxes."""

from typing import NamedTuple

import numpy as np

from proofs import tree
from proofs.obligation import Backend, Obligation, Verdicts
from proofs.points import PointChecker
from proofs.taylor.bounder import TaylorBounder
from proofs.tree import OPEN, Tree
from systems.arrays import Floats, Ints

_NARROWEST = 2.0**-80  # Of the root's width. Keeps trees within tree.MAX_HALVINGS.
_SUSPECTS = 6  # Centres tried at each level, by alarm. Two more are picked blindly.


class Expansion(NamedTuple):
    """A forest, coded like a tree but with one root for each box of the job."""

    codes: Tree
    low: Floats  # The boxes of the last nodes, which are open and yet to be bounded.
    high: Floats
    closed_share: float  # The share of the obligation's volume that was closed.
    violations: Floats  # Confirmed counterexamples.
    stuck: Floats  # Points where no splitting will close the obligation.


class NodeExpander:
    """Bounds boxes, halves those that stay open, and tries their centres. Threads may share it."""

    def __init__(self, obligation: Obligation, backend: Backend) -> None:
        self.obligation, self.backend = obligation, backend
        self.bounder = backend(obligation)
        self._native = self.bounder if backend is TaylorBounder else TaylorBounder(obligation)
        self._judge = PointChecker(obligation)

    def __call__(self, low: Floats, high: Floats, budget: int) -> Expansion:
        """Bound these boxes, and then whole levels below them while `budget` boxes suffice."""
        levels: list[Tree] = []
        suspects, stuck, settled = [], [], 0.0
        while len(low) and (len(low) <= budget or not levels):
            budget -= len(low)
            centres = 0.5 * (low + high)
            rows = self.obligation.choose(centres)
            verdicts = self._decide(low, high, rows)
            closed = verdicts.closed
            settled += tree.share(self.obligation.box, low[closed], high[closed])
            left = np.flatnonzero(~closed)
            suspects.append(centres[left[_most_alarming(verdicts.alarm[left])]])
            axes = self._axes(
                low[left], high[left], verdicts.scores[left], verdicts.unexplained[left]
            )
            stuck.append(centres[left[axes < 0]])
            left, axes = left[axes >= 0], axes[axes >= 0]
            codes = np.where(closed, rows, OPEN).astype(np.int32)
            codes[left] = -2 - axes
            levels.append(codes)
            low, high = tree.halves(low[left], high[left], axes)
        codes = np.concatenate([*levels, np.full(len(low), OPEN, np.int32)])
        violations, hopeless = self._try(np.vstack(suspects))
        return Expansion(codes, low, high, settled, violations, np.vstack([hopeless, *stuck]))

    def _decide(self, low: Floats, high: Floats, rows: Ints) -> Verdicts:
        size = self.bounder.batch
        parts = [
            self.bounder.decide(low[at : at + size], high[at : at + size], rows[at : at + size])
            for at in range(0, len(low), size)
        ]
        return Verdicts(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _axes(self, low: Floats, high: Floats, scores: Floats, unexplained: Floats) -> Ints:
        """The variable to halve in each box, or −1 if none can be."""
        width = self.obligation.box.width
        relative = (high - low) / np.where(width > 0, width, 1.0)
        middle = 0.5 * (low + high)
        allowed = (low < middle) & (middle < high) & (relative > _NARROWEST)
        allowed &= scores != -np.inf
        allowed[:, self.obligation.splittable :] = False
        relative = np.where(allowed, relative, 0.0)
        with np.errstate(all="ignore"):
            relative /= relative.max(axis=1, keepdims=True)
            scores = np.where(allowed, scores + unexplained[:, None] * relative, 0)
            best = scores.max(axis=1)
        informed = np.isfinite(best) & (best > 0)
        axes = np.where(informed, scores.argmax(axis=1), relative.argmax(axis=1))
        return np.where(allowed.any(axis=1), axes, -1)

    def _try(self, points: Floats) -> tuple[Floats, Floats]:
        """Of the points that do not close even alone: the counterexamples, and the rest."""
        if not len(points):
            return points, points
        box, held = self.obligation.box, self.obligation.splittable
        low, high = points.copy(), points.copy()
        low[:, held:], high[:, held:] = box.low[held:], box.high[held:]
        points = points[~self._native.decide(low, high, self.obligation.choose(points)).closed]
        if not len(points):
            return points, points
        violated = self._judge.violated(points)
        return points[violated], points[~violated]


def _most_alarming(alarm: Floats) -> Ints:
    if len(alarm) <= _SUSPECTS + 2:
        return np.arange(len(alarm))
    top = np.argpartition(-alarm, _SUSPECTS)[:_SUSPECTS]  # NaN sorts last.
    return np.append(top, [len(alarm) // 3, 2 * len(alarm) // 3])
