"""A one-state plant with noise, whose answers are known in closed form."""

from dataclasses import replace

from benchmarks.noisy_logs import Rig

# x⁺ = 1.5x + u with −1 ≤ u ≤ 2 can be held exactly on [−4, 2].
TABLES = {
    "states": {"x": [-6, 6]},
    "inputs": {"u": [-1, 2]},
    "dynamics": {"x": "1.5*x + u"},
    "constraints": {"safe": ["abs(x) <= 5"]},
    "learning": {"expert": {"u": "-x"}},
}
LINE = Rig(tables=TABLES, dither=0.4, push=(0.02,), sensor=(0.01,), episodes=600, steps=8)


def line(tables=None, **changes):
    return replace(LINE, tables=TABLES | (tables or {}), **changes)
