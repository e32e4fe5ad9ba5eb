"""Estimates of how narrowly the obligations hold, for a checked result. No verdict uses them."""

from collections.abc import Sequence

import numpy as np

from certify.results.findings import Finding
from proofs.obligation import Obligation

_FIRST_POINTS = 4096
_KEPT_POINTS = 16
_NEIGHBOURS = 16  # Tried around each kept point, in each round.
_ROUNDS = 16


def estimated_margin(obligation: Obligation, safe_state: Sequence[float]) -> float | None:
    """Minus the largest claim that was found at a point that meets the premises.

    It tries uniform points, and then ever closer neighbours of the worst ones. Some points start
    at `safe_state`, since uniform ones may all miss a small safe set.
    """
    box = obligation.box
    rng = np.random.default_rng(0)
    points = box.sample(_FIRST_POINTS, rng)
    points[: _FIRST_POINTS // 16, : len(safe_state)] = safe_state
    for radius in np.geomspace(0.25, 1e-4, _ROUNDS):
        premises, claims = obligation.evaluate(points)
        rows = np.flatnonzero((premises <= 0) & np.isfinite(claims))
        if not len(rows):
            return None
        rows = rows[np.argsort(-claims[rows], kind="stable")[:_KEPT_POINTS]]
        neighbours = np.repeat(points[rows], _NEIGHBOURS, axis=0)
        neighbours += radius * box.width * rng.normal(size=neighbours.shape)
        points = np.vstack([points[rows], box.clip(neighbours)])
    return 0.0 - float(claims[rows[0]])


def slack(findings: Sequence[Finding]) -> float | None:
    """The margins of `feasible` and `invariant` added, if both are known."""
    margins = [each.margin for each in findings if each.name in ("feasible", "invariant")]
    return None if None in margins else sum(filter(None, margins), 0.0)
