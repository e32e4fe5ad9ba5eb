"""Draws quadrotor.png for the README. From the root: python docs/images/quadrotor.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import certify
from certify.simulation import simulate

HERE = Path(__file__).parent
STEPS = 150
GOALS = np.array([[2.7, 1.9], [-2.8, 1.5], [1.5, -0.7], [-1.3, 2.7], [-2.5, -0.4]])

safety = certify.SafetyFilter.load(HERE / "../../examples/quadrotor2d/certificate.sacbf")


def pilot(states: np.ndarray) -> np.ndarray:
    """A cascade of proportional controllers. It keeps its speed and tilt low, but sees no walls."""
    x, vx, z, vz, tilt, rate = states.T
    speeds = np.clip(0.8 * (GOALS - np.column_stack([x, z])), -1.5, 1.5)
    wanted_tilt = np.clip(0.25 * (speeds[:, 0] - vx), -0.17, 0.17)
    difference = 0.01 * (np.clip(8 * (wanted_tilt - tilt), -0.8, 0.8) - rate)
    total = 0.027 * (9.8 + 2 * (speeds[:, 1] - vz))
    return np.column_stack([total - difference, total + difference]) / 2


starts = np.tile([0, 0, 1, 0, 0, 0], (len(GOALS), 1))
both = simulate(safety, policy=pilot, starts=starts, steps=STEPS)

figure = Figure(figsize=(8, 2.9), layout="constrained")
sides = ("Without", both.unfiltered, "#d55e00"), ("With", both.filtered, "#003f6b")
for panel, (side, runs, colour) in zip(figure.subplots(1, 2, sharey=True), sides, strict=True):
    panel.set_facecolor("#d9dce1")
    panel.fill_between([-2, 2], 0, 2, color="white", linewidth=0)
    for path, length in zip(runs.states, runs.lengths, strict=True):
        panel.plot(path[:, 0], path[:, 2], color=colour, linewidth=0.8)
        for x, _, z, _, tilt, _ in path[length:30:-36]:
            arm = 0.13 * np.exp(-1j * tilt) * np.array([-1 + 0.35j, -1, 1, 1 + 0.35j])
            panel.plot(x + arm.real, z + arm.imag, color=colour, linewidth=1.4)
    crashes = runs.states[runs.violated, runs.lengths[runs.violated]]
    panel.plot(crashes[:, 0], crashes[:, 2], "x", color="#8c0d0d", markersize=9, markeredgewidth=2)
    panel.plot(*GOALS.T, "*", color="#505862")
    panel.plot(0, 1, "o", color="white", markeredgecolor="black", markersize=4)
    panel.set(xlim=(-3, 3), ylim=(-0.9, 2.9), xlabel="x (m)", aspect="equal")
    panel.set_title(f"{side} the filter: {len(crashes)} of {len(GOALS)} flights crash", fontsize=11)
figure.axes[0].set_ylabel("z (m)")
figure.savefig(HERE / "quadrotor.png", dpi=130, metadata={"Software": None})
