"""Run on noisy logs of plants whose equations are known, and drive each true plant by the filter.

python -m benchmarks.noisy_logs [NAME ...] [--out DIR]
"""

import argparse
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import certify
from certify.results.certificate import Certificate
from certify.simulation.policies import corners
from systems.arrays import Floats
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# The probability, at each step, that a hostile run's input jumps to other limits.
_SWITCH_RATE = 0.1


@dataclass(frozen=True, kw_only=True)
class Rig:
    """A true plant with its sensors, and the experiment that records its log."""

    tables: dict[str, Any]  # Of the problem, with its [dynamics] and a controller as its expert.
    dither: (
        float  # The standard deviation of the signal added to each input, as a share of its range.
    )
    push: tuple[float, ...]  # The process noise of each state is uniform within ± this.
    sensor: tuple[float, ...]  # The standard deviation of each sensor's Gaussian noise.
    starts: list[str] = field(
        default_factory=list
    )  # Conditions on a start, besides the constraints.
    digits: int = 6  # The decimals of a reading.
    episodes: int = 1000
    steps: int = 40

    @property
    def truth(self) -> Problem:
        return certify.make_problem(**self.tables)

    @property
    def problem(self) -> Problem:
        """What the user knows."""
        return certify.make_problem(**self.tables | {"dynamics": None, "learning": None})

    def read(self, states: Floats, rng: np.random.Generator) -> Floats:
        return np.round(states + rng.normal(0, self.sensor, states.shape), self.digits)

    def step(
        self, truth: Problem, states: Floats, inputs: Floats, rng: np.random.Generator
    ) -> Floats:
        step = Function(truth.dynamics or (), (truth.states * truth.inputs).names)
        pushes = rng.uniform(-1, 1, states.shape) * self.push
        return truth.wrap(step(np.hstack([states, inputs])) + pushes)

    def record(self, seed: int = 0) -> Transitions:
        """The controller sees the readings. An episode ends early if it leaves the domain."""
        rng = np.random.default_rng(seed)
        truth = self.truth
        safe = [*self.tables["constraints"]["safe"], *self.starts]
        allowed = certify.make_problem(**self.tables | {"constraints": {"safe": safe}}).constraint
        states = truth.states.sample(50 * self.episodes, rng)
        states = states[Function([allowed], truth.states.names)(states)[:, 0] <= 0][: self.episodes]
        controller = Function(truth.expert or (), truth.states.names)
        readings = [self.read(states, rng)]
        inputs = []
        for _ in range(self.steps):
            wanted = controller(readings[-1])
            dither = rng.normal(0, self.dither * truth.inputs.width, wanted.shape)
            inputs.append(truth.inputs.clip(wanted + dither))
            states = self.step(truth, truth.states.clip(states), inputs[-1], rng)
            readings.append(truth.wrap(self.read(states, rng)))
        path = np.stack(readings, axis=1)
        kept = np.logical_and.accumulate(truth.states.contains(path[:, :-1]), axis=1)
        applied = np.stack(inputs, axis=1)
        return Transitions(
            path[:, :-1][kept], applied[kept], path[:, 1:][kept], np.nonzero(kept)[0]
        )

    def unsafe_runs(self, certificate: Certificate, runs: int = 1000, steps: int = 300) -> int:
        """Count the runs whose true state breaks a constraint, from first readings in the safe set.

        Half of the references stay at one corner of the input limits, and half jump between them.
        """
        rng = np.random.default_rng(1)
        truth = self.truth
        safety = certify.SafetyFilter(certificate, allow_statistical=True)
        readings = safety.sample(runs)
        states = truth.wrap(readings - rng.normal(0, self.sensor, readings.shape))
        constraint = Function([truth.constraint], truth.states.names)
        references = corners(truth.inputs, runs, rng)
        unsafe = constraint(states)[:, 0] > 0
        for _ in range(steps):
            switching = (rng.random(runs) < _SWITCH_RATE) & (np.arange(runs) % 2 == 0)
            references[switching] = corners(truth.inputs, runs, rng)[switching]
            states = self.step(truth, states, safety.step_batch(readings, references).input, rng)
            unsafe |= ~(constraint(states)[:, 0] <= 0)
            readings = self.read(states, rng)
        return int(unsafe.sum())


RIGS = {
    # Gymnasium's Pendulum-v1, held upright by a motor that is too weak to lift it.
    "pendulum": Rig(
        tables={
            "states": {"theta": [-1.5, 1.5], "omega": [-8, 8]},
            "inputs": {"torque": [-2, 2]},
            "define": {"faster": "omega + 0.75*sin(theta) + 0.15*torque"},
            "dynamics": {"theta": "theta + 0.05*faster", "omega": "faster"},
            "constraints": {"safe": ["abs(theta) <= 1"]},
            "learning": {"expert": {"torque": "-8*theta - 2*omega"}},
        },
        starts=["abs(omega + 3.7*theta) <= 2.2"],
        dither=0.35,
        push=(0, 0.01),
        sensor=(0.001, 0.004),
        digits=4,
        episodes=1500,
    ),
    # Kelvin and watts, from thermometers that round to 0.01 K.
    "tank": Rig(
        tables={
            "states": {"wall": [330, 420], "water": [340, 360]},
            "inputs": {"power": [0, 45000]},
            "dynamics": {
                "wall": "wall + (power - 400*(wall - water))/5000",
                "water": "water + (400*(wall - water) - 200*(water - 288))/7500",
            },
            "constraints": {"safe": ["345 <= water <= 355", "wall <= 410"]},
            "learning": {"expert": {"power": "12400 - 300*(wall - 381) - 1500*(water - 350)"}},
        },
        dither=0.3,
        push=(0.05, 0.01),
        sensor=(0.02, 0.004),
        digits=2,
    ),
    # A periodic angle in degrees, and a friction that no short formula fits.
    "crank": Rig(
        tables={
            "states": {"angle": {"range": [0, 360], "periodic": True}, "speed": [-4, 4]},
            "inputs": {"torque": [-2, 2]},
            "dynamics": {
                "angle": "angle + 3*speed",
                "speed": "speed + 0.05*(torque - 3*sin(angle*pi/180) - 0.6*tanh(4*speed))",
            },
            "constraints": {"safe": ["abs(speed) <= 2.5"]},
            "learning": {"expert": {"torque": "-0.3*speed"}},
        },
        dither=0.4,
        push=(0, 0.003),
        sensor=(0.03, 0.001),
    ),
    # Three states: two tanks in a row, filled by a pump with a lag.
    "levels": Rig(
        tables={
            "states": {"flow": [-0.2, 2.2], "upper": [0.1, 1.1], "lower": [0.1, 1.1]},
            "inputs": {"pump": [0, 2]},
            "dynamics": {
                "flow": "flow + 0.5*(pump - flow)",
                "upper": "upper + 0.1*(flow - 1.3*sqrt(upper))",
                "lower": "lower + 0.13*(sqrt(upper) - sqrt(lower))",
            },
            "constraints": {"safe": ["0.3 <= upper <= 1", "0.4 <= lower <= 0.8"]},
            "learning": {"expert": {"pump": "1 - (upper - 0.6) - (lower - 0.6)"}},
        },
        dither=0.4,
        push=(0.01, 0.001, 0),
        sensor=(0.003, 0.0005, 0.0005),
        episodes=4000,
        steps=10,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RIGS), help=", ".join(RIGS))
    parser.add_argument("--out", type=Path, help="a folder for each run's files")
    arguments = parser.parse_args()
    print("| plant | rows | status | violations | bound | safe set | unsafe runs | CPU s |")
    for name in arguments.names:
        rig = RIGS[name]
        log = rig.record()
        began = time.process_time()
        result = certify.run(
            rig.problem, plant=log, workers=1, out=arguments.out and arguments.out / name
        )
        seconds = time.process_time() - began
        if result.certificate is None:
            print(f"| {name} | {len(log):,} | {result.status}: {result.message} |")
            continue
        (tested,) = (each.statistics for each in result.findings if each.statistics)
        print(
            f"| {name} | {len(log):,} | {result.status} | {tested.violations} of {tested.samples} "
            f"| {tested.clopper_pearson:.2%} | {result.safe_fraction:.3f} | "
            f"{rig.unsafe_runs(result.certificate)} | {seconds:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
