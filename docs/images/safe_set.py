"""Draws safe-set.png for the README. From the root: python docs/images/safe_set.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import certify
from certify.simulation import simulate

HERE = Path(__file__).parent
RUNS = 14

safety = certify.SafetyFilter.load(HERE / "../../examples/double-integrator/certificate.sacbf")
domain = safety.certificate.problem.states
position, speed = np.meshgrid(*np.linspace(domain.low, domain.high, 400).T)
q = safety.state_value(np.column_stack([position.ravel(), speed.ravel()])).reshape(position.shape)
level = safety.certificate.terms.level
both = simulate(safety, starts=RUNS, steps=100, seed=1)

figure = Figure(figsize=(8, 3.5), layout="constrained")
sides = ("Without", both.unfiltered, "#d55e00"), ("With", both.filtered, "#003f6b")
for panel, (side, runs, colour) in zip(figure.subplots(1, 2, sharey=True), sides, strict=True):
    for wall in (-1.5, 1.0):
        panel.axvspan(wall, wall + 0.5, color="#d9dce1", linewidth=0)
        panel.text(wall + 0.25, 0, "unsafe", rotation=90, ha="center", va="center", color="#505862")
    panel.contourf(position, speed, q, [-np.inf, level], colors="#cfe6f5")
    panel.contour(position, speed, q, [level], colors="#0072b2", linewidths=1, linestyles="solid")
    panel.plot(*runs.states.T, color=colour, linewidth=1)
    panel.plot(*runs.states[:, 0].T, "o", color="white", markeredgecolor="black", markersize=4)
    crashes = runs.states[runs.violated, runs.lengths[runs.violated]]
    panel.plot(*crashes.T, "x", color="#8c0d0d", markeredgewidth=1.8)
    panel.set(xlim=(-1.5, 1.5), ylim=(-2.5, 2.5), xlabel="position p")
    panel.set_title(f"{side} the filter: {len(crashes)} of {RUNS} runs crash", fontsize=11)
figure.axes[0].set_ylabel("speed v")
figure.axes[1].text(-0.3, 1.8, "proved safe set", color="#0072b2")
figure.savefig(HERE / "safe-set.png", dpi=130, metadata={"Software": None})
