"""Statistical certificates for plants with many states, each given to `run` as a function only.

    python benchmarks/many_states.py OUT [--runs N] [--stress-only] [PROBLEM ...]

The problem's equations serve as the simulator, and the learner never sees them. The filter is then
stressed on those equations, with policies, starts and a horizon that its own test did not use.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import certify
from certify.runtime.plants import SimulatedPlant
from certify.simulation.closed_loop import closed_loops
from certify.simulation.policies import HOSTILE, Policy, corners
from systems.arrays import Floats
from systems.dynamics.step import equations_step
from systems.expressions.evaluation import Function
from systems.problems.builder import without_equations
from systems.problems.problem import Problem

PLANTS = ("quadrotor2d", "quadrotor3d", "cartpole")
STEPS = 500  # Of each run of the stress test.


def certify_as_function(problem: Problem, out: Path) -> None:
    equations = equations_step(problem)

    def step(states: Floats, inputs: Floats) -> Floats:
        return equations(states, inputs)

    step.vectorised = True  # type: ignore[attr-defined]
    began = time.process_time()
    result = certify.run(without_equations(problem), plant=step, out=out, workers=1)
    print(
        f"{problem.name}: {result.status}, safe fraction {result.safe_fraction}, "
        f"{result.simulator_calls:,} calls, {time.process_time() - began:.0f} CPU s"
    )
    print(result.message)


def aimed_policy(problem: Problem, runs: int, rng: np.random.Generator) -> Policy:
    """Each run steers by the true equations for a corner of the domain, which changes at times.

    It takes the best of a few inputs, each of which is judged after it is held for some steps.
    """
    step = equations_step(problem)
    targets = corners(problem.states, runs, rng)
    weights = rng.random(targets.shape) ** 4 / problem.states.width**2
    tries = 8

    def policy(states: Floats) -> Floats:
        changing = rng.random(runs) < 0.01
        targets[changing] = corners(problem.states, runs, rng)[changing]
        inputs = corners(problem.inputs, runs * tries, rng)
        reached = np.repeat(states, tries, axis=0)
        for _ in range(4):
            reached = step(reached, inputs)
        gaps = reached.reshape(runs, tries, -1) - targets[:, None]
        best = (gaps**2 * weights[:, None]).sum(axis=2).argmin(axis=1)
        return inputs.reshape(runs, tries, -1)[np.arange(runs), best]

    return policy


def stress(problem: Problem, out: Path, runs: int) -> None:
    """Start each run on the boundary of the safe set, with the disturbance at its corners."""
    safety = certify.SafetyFilter.load(out / "certificate.sacbf", allow_statistical=True)
    constraint = Function([problem.constraint], problem.states.names)
    rng = np.random.default_rng(1)
    policies: dict[str, str | Policy] = {name: name for name in HOSTILE}
    policies["aimed"] = aimed_policy(problem, runs, rng)
    for seed, (name, policy) in enumerate(policies.items()):
        inside = safety.sample(runs, seed=rng)
        outside = corners(problem.states, runs, rng)
        for _ in range(30):
            middle = (inside + outside) / 2
            is_covered = safety.covers(middle)[:, None]
            inside = np.where(is_covered, middle, inside)
            outside = np.where(is_covered, outside, middle)
        began = time.process_time()
        record = closed_loops(
            safety, SimulatedPlant(problem), policy, inside, STEPS, seed, "extreme"
        )
        steps = record.lengths.sum()
        shares = {key: f"{count / steps:.3%}" for key, count in record.counts().items() if count}
        closest = np.nanmax(constraint(record.states.reshape(-1, len(problem.states))))
        print(
            f"  {name}: {record.violated.sum()} of {runs} runs fail, largest h {closest:.2g}, "
            f"{1e6 * (time.process_time() - began) / steps:.0f} µs a step, {shares}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("problems", nargs="*", default=PLANTS)
    parser.add_argument("--runs", type=int, default=200, help="for each policy of the stress test")
    parser.add_argument("--stress-only", action="store_true", help="use the certificates in OUT")
    arguments = parser.parse_intermixed_args()
    for name in arguments.problems:
        problem = certify.load_problem(name)
        out = arguments.out / Path(name).stem
        if not arguments.stress_only:
            certify_as_function(problem, out)
        stress(problem, out, arguments.runs)


if __name__ == "__main__":
    main()
