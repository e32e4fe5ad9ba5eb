"""The real value of a graph by mpmath, and awkward boxes to try it on."""

import numpy as np

from systems.expressions import graph
from tests.certify.runtime.exact import exact, mp

KINDS = ("point", "tiny", "narrow", "plain", "huge", "saturating", "crossing")
SCALES = (1e-9, 1e-3, 1.0, 30.0, 1e3, 1e9)


def real(node, names, point):
    """None where the value is undefined."""
    try:
        parts = [each for each in graph.walk([node]) if each.op in ("sqrt", "log", "power")]
        for part in (each for each in parts if each.width == 1):
            if not isinstance(value := exact(part, names, point), mp.mpf) or not mp.isfinite(value):
                return None
        return exact(node, names, point)
    except (ZeroDivisionError, OverflowError):
        return None


def interval(kind, scale, rng):
    centre = scale * rng.uniform(0.1, 2) * rng.choice([-1, 1, 1])
    if kind == "crossing":
        return -scale * rng.random(), scale * rng.random()
    if kind == "saturating":
        return tuple(sorted([centre, np.sign(centre) * (scale + rng.uniform(20, 800))]))
    radius = {"point": 0, "tiny": 1e-12, "narrow": 1e-3, "plain": 0.4, "huge": 1e3}[kind]
    radius *= abs(centre) * rng.uniform(0.2, 1)
    return centre - radius, centre + radius


def points_in(low, high, count, rng):
    """The corners that are all low and all high, the centre, and then any, often on a face."""
    shares = np.clip(rng.uniform(-0.2, 1.2, (count, len(low))), 0, 1)
    shares[:3] = [[0], [1], [0.5]]
    return np.clip(np.where(shares == 1, high, low + shares * (high - low)), low, high)
