"""python -m benchmarks.lookahead {sets,hostile,speed} [PLANT ...] [--out DIR] [--steps N]

`sets` makes the certificates that the other two read. Times are of the processor, in one thread.
"""

import argparse
import math
import resource
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import certify
from benchmarks.lookahead.quadrotors import QUADROTORS, Quadrotor
from certify.simulation import simulate
from systems.arrays import Floats
from systems.box import Box

PLANTS = Path(__file__).parent / "plants"
NAMES = [*QUADROTORS, *sorted(path.stem for path in PLANTS.glob("*.toml"))]
RUN_LENGTH = 500  # In steps.
HORIZONS = {"quadrotor2d": (40, 70), "quadrotor3d": (15, 25)}  # Of the predictive filter.


def references(kind: int, box: Box, plant: Quadrotor, rng: np.random.Generator) -> Iterator[Floats]:
    """Limits that are held, limits that jump, uniform noise, or hovering with a drifting error."""
    held = np.where(rng.random(len(box)) < 0.5, box.low, box.high)
    drift = np.zeros(len(box))
    while True:
        if kind == 1 and rng.random() < 0.1:
            held = np.where(rng.random(len(box)) < 0.5, box.low, box.high)
        drift = 0.98 * drift + 0.01 * box.width * rng.normal(size=len(box))
        yield (held, held, box.sample(1, rng)[0], box.clip(plant.hover + drift))[kind]


def closed_loop(
    step: Callable[[Floats, Floats], tuple[Floats, str]],
    plant: Quadrotor,
    box: Box,
    start: Floats,
    run: int,
    length: int,
    wind: float = 0.0,
) -> Iterator[tuple[str, float, float]]:
    """Each step's status, seconds and squared scaled distance from the reference.

    The wind is at a corner of its box. It turns now and then, at random or to push the plant on.
    """
    rng = np.random.default_rng(run)
    state = start
    gust = np.zeros(len(start))
    for reference, _ in zip(references(run % 4, box, plant, rng), range(length), strict=False):
        began = time.thread_time()
        chosen, status = step(state, reference)
        seconds = time.thread_time() - began
        if rng.random() < 0.05:
            signs = rng.choice([-1, 1], len(state)) if run % 8 < 4 else np.where(state > 0, 1, -1)
            gust = wind * signs * np.array(plant.wind)
        state = plant.step(state.tolist(), chosen.tolist(), math) + gust
        is_safe = np.all((plant.low <= state) & (state <= plant.high)) and box.contains(chosen)
        yield (
            status if is_safe else "VIOLATION",
            seconds,
            np.mean(((chosen - reference) / box.width) ** 2),
        )


def loop_of(safety: certify.SafetyFilter) -> Callable[[Floats, Floats], tuple[Floats, str]]:
    loop = safety.loop()

    def step(state: Floats, reference: Floats) -> tuple[Floats, str]:
        decision = loop.step(state, reference)
        return decision.input, decision.status.value

    return step


def summary(steps: list[tuple[str, float, float]]) -> str:
    statuses, seconds, distances = zip(*steps, strict=True)
    median, high, most = 1e3 * np.quantile(seconds, [0.5, 0.99, 1])
    return (
        f"{dict(Counter(statuses))}; ms: mean {1e3 * np.mean(seconds):.3g}, median {median:.3g}, "
        f"p99 {high:.3g}, most {most:.3g}; rms change {np.sqrt(np.mean(distances)):.3f} of a range"
    )


def filter_of(name: str, out: Path) -> certify.SafetyFilter:
    certificate = certify.Certificate.load(out / name / "certificate.sacbf")
    return certify.SafetyFilter(certificate, weights=certificate.problem.inputs.width**-2)


def sets(name: str, out: Path, _: int) -> None:
    problem = certify.load_problem(name if name in QUADROTORS else PLANTS / f"{name}.toml")
    began = time.process_time()
    result = certify.run(problem, proof="lookahead", out=out / name)
    seconds = time.process_time() - began
    if result.certificate is None or (terms := result.certificate.lookahead) is None:
        print(f"{name}: {result.message}")
        return
    from certify.runtime.lookahead.planner import Planner
    from systems.dynamics.equilibrium import NominalPlant

    states = NominalPlant(problem).safe_states(4096, np.random.default_rng(1))
    plain = Planner(problem, result.certificate.scheme, replace(terms, handover=0))
    print(
        f"{name}: {result.status}, {result.safe_fraction:.3f} of the constraint set "
        f"({plain.can_start(states).mean():.3f} by LQR alone); {len(terms.cores)} cores, horizon "
        f"{terms.horizon}; {seconds:.0f} s, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"
    )


def hostile(name: str, out: Path, steps: int) -> None:
    safety = filter_of(name, out)
    runs = max(steps // RUN_LENGTH, 1)
    if (plant := QUADROTORS.get(name.removesuffix("-wind"))) is None:
        record = simulate(
            safety, policy="bang-bang", starts=runs, steps=RUN_LENGTH, disturbance="extreme"
        ).filtered
        counts = {status: count for status, count in record.counts().items() if count}
        median, high = 1e3 * np.nanquantile(record.seconds, [0.5, 0.99])
        print(
            f"{name}: {counts}, {record.violated.sum()} violations; "
            f"wall ms: median {median:.3g}, p99 {high:.3g}"
        )
        return
    box = safety.certificate.problem.inputs
    wind = float(name.endswith("-wind"))
    taken = [
        step
        for run, start in enumerate(safety.sample(runs))
        for step in closed_loop(loop_of(safety), plant, box, start, run, RUN_LENGTH, wind)
    ]
    print(f"{name}: {summary(taken)}")


def speed(name: str, out: Path, steps: int) -> None:
    """Each filter drives its own loop, from the same starts and with the same references."""
    from benchmarks.lookahead.predictive_filter import PredictiveFilter

    safety = filter_of(name, out)
    plant = QUADROTORS[name]
    box = safety.certificate.problem.inputs
    start = np.add(plant.low, plant.high) / 2
    runs = range(8)
    ours = [
        s for run in runs for s in closed_loop(loop_of(safety), plant, box, start, run, steps // 8)
    ]
    print(f"{name}, lookahead: {summary(ours)}")
    for horizon in HORIZONS[name]:
        rival = PredictiveFilter(plant, box, horizon)

        def step(
            state: Floats, reference: Floats, rival: PredictiveFilter = rival
        ) -> tuple[Floats, str]:
            chosen, is_solved = rival.step(state, reference)
            return chosen, "solved" if is_solved else "unsolved"

        theirs = []
        for run in runs:
            rival.reset(start)
            theirs += closed_loop(step, plant, box, start, run, steps // 8)
        solved = []
        for state in safety.sample(60):
            rival.reset(state)
            solved.append(rival.step(state, np.array(plant.hover))[1])
        ratio = sum(each[1] for each in theirs) / sum(each[1] for each in ours)
        print(
            f"{name}, IPOPT over {horizon} steps: {summary(theirs)}; {ratio:.1f} times as long; "
            f"it can start from {np.mean(solved):.0%} of the lookahead's safe set"
        )


def main() -> None:
    tasks = {"sets": (sets, 0), "hostile": (hostile, 100_000), "speed": (speed, 1200)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("plants", nargs="*")
    parser.add_argument("--out", type=Path, default=Path("out/lookahead"))
    parser.add_argument("--steps", type=int)
    arguments = parser.parse_args()
    task, steps = tasks[arguments.task]
    for name in arguments.plants or (QUADROTORS if task is speed else NAMES):
        task(name, arguments.out, arguments.steps or steps)


if __name__ == "__main__":
    main()
