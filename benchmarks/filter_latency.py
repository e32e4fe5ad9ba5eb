"""How quickly, and how well, the filter corrects a reference: against SLSQP and a dense grid.

python -m benchmarks.filter_latency [--quick] [--keep DIR]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import certify
from benchmarks.filter_native import NativeFilter
from benchmarks.filter_safety import proved_example
from systems.arrays import Floats
from systems.expressions.evaluation import Function
from systems.expressions.graph import walk

PLANTS = ("double-integrator", "vehicle")
GRID = {1: 4001, 2: 201}  # Points along each side of the input box.
PASSES = 3  # A step's time is the least of these, which leaves out the scheduler's pauses.
FLAGS = ("-O2", "-O2 -DSACBF_PORTABLE", "-O3 -march=native")
Solver = Callable[[Floats, Floats], Floats]


def hard_steps(safety: certify.SafetyFilter, count: int) -> tuple[Floats, Floats]:
    """Safe states, half of them from the fifth nearest the boundary, with references that are not
    admitted: half uniform in the input box, and half at its corners."""
    rng = np.random.default_rng(0)
    box = safety.certificate.problem.inputs
    states = safety.sample(100 * count, seed=rng)
    references = box.sample(len(states), rng)
    references[::2] = np.where(references[::2] < box.centre, box.low, box.high)
    values = safety.state_value(states)
    refused = ~safety.admits(states, references)
    near = np.flatnonzero(refused & (values >= np.quantile(values, 0.8)))[: count // 2]
    others = np.setdiff1d(np.flatnonzero(refused), near)[len(near) - count :]
    rows = np.concatenate([near, others])
    return states[rows], references[rows]


def dense_network(certificate: certify.Certificate) -> Callable[[Floats], tuple[float, Floats]]:
    """Q and its gradient for SLSQP: plain numpy for a chain of tanh layers, or else the graph."""
    problem = certificate.problem
    barrier = certificate.barrier
    nodes = [node for node in walk([barrier.state_action]) if node.op != "variable"]
    layers = [node.data for node in nodes if node.op == "affine"]
    if [node.op for node in nodes] != ["concat", *(["affine", "tanh"] * len(layers))[:-1]]:
        graph = Function([barrier.state_action], (problem.states * problem.inputs).names)

        def general(point: Floats) -> tuple[float, Floats]:
            value, slopes = graph.jacobian(point[None])
            return value[0, 0], slopes[0, 0]

        return general

    def chain(point: Floats) -> tuple[float, Floats]:
        hidden = [point]
        for weight, bias in layers[:-1]:
            hidden.append(np.tanh(weight @ hidden[-1] + bias))
        slope = layers[-1][0][0]
        value = slope @ hidden[-1] + layers[-1][1][0]
        for (weight, _), output in zip(layers[-2::-1], hidden[::-1], strict=False):
            slope = (slope * (1 - output * output)) @ weight
        return value, slope

    return chain


def slsqp(certificate: certify.Certificate) -> Solver:
    """One run from the reference, with default tolerances and exact gradients, in the unit box."""
    box = certificate.problem.inputs
    network = dense_network(certificate)
    kappa = certificate.terms.kappa
    low = box.low
    width = box.width

    def solve(state: Floats, reference: Floats) -> Floats:
        start = (reference - low) / width
        known = {}

        def at(share: Floats) -> tuple[float, Floats]:
            if (key := share.tobytes()) not in known:
                known[key] = network(np.concatenate([state, low + width * share]))
            return known[key]

        found = minimize(
            lambda share: (share - start) @ (share - start),
            start,
            jac=lambda share: 2 * (share - start),
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints={
                "type": "ineq",
                # Tighten the constraint by SLSQP's own tolerance.
                "fun": lambda share: kappa - 1e-6 - at(share)[0],
                "jac": lambda share: -at(share)[1][len(state) :] * width,
            },
        )
        return box.clip(low + width * found.x)

    return solve


def timed(solve: Solver, states: Floats, references: Floats) -> tuple[Floats, Floats]:
    inputs = np.empty_like(references)
    seconds = np.empty(len(states))
    for row, (state, reference) in enumerate(zip(states, references, strict=True)):
        began = time.perf_counter()
        inputs[row] = solve(state, reference)
        seconds[row] = time.perf_counter() - began
    return inputs, seconds


def grid_optima(certificate: certify.Certificate, states: Floats, references: Floats) -> Floats:
    """The distance to the nearest admitted grid point, in widths; infinite if there is none.

    It is found apart from the filter, with numpy, by trying the points from the nearest outward.
    """
    problem = certificate.problem
    box = problem.inputs
    names = (problem.states * problem.inputs).names
    value = Function([certificate.barrier.state_action], names)
    ticks = np.linspace(box.low, box.high, GRID[len(box)]).T
    grid = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(box))
    optima = np.full(len(states), np.inf)
    for row, (state, reference) in enumerate(zip(states, references, strict=True)):
        distances = np.linalg.norm((grid - reference) / box.width, axis=1)
        for part in np.array_split(np.argsort(distances), len(grid) // 400):
            points = np.hstack([np.tile(state, (len(part), 1)), grid[part]])
            admitted = value(points)[:, 0] <= certificate.terms.kappa
            if admitted.any():
                optima[row] = distances[part[admitted.argmax()]]
                break
    return optima


def compare(title: str, certificate: certify.Certificate, count: int, folder: Path) -> None:
    box = certificate.problem.inputs
    options = {"allow_statistical": True, "weights": 1 / box.width**2}
    safety = certify.SafetyFilter(certificate, **options)
    states, references = hard_steps(safety, count)
    optima = grid_optima(certificate, states, references)
    solvable = np.isfinite(optima)  # A network that is not proved may admit nothing.
    states = states[solvable]
    references = references[solvable]
    optima = optima[solvable]

    def native(flags: str) -> Callable[[], tuple[Floats, Floats]]:
        program = NativeFilter(certificate, folder / flags.replace(" ", ""), flags, **options)

        def run() -> tuple[Floats, Floats]:
            answers = program(states, references)
            return answers.decisions.input, answers.seconds

        return run

    baseline = slsqp(certificate)
    methods = {
        "SLSQP": lambda: timed(baseline, states, references),
        "Python": lambda: timed(lambda x, u: safety.step(x, u).input, states, references),
        **{f"C {flags}": native(flags) for flags in FLAGS},
    }
    passes = [{name: run() for name, run in methods.items()} for _ in range(PASSES)]
    print(f"\n{title}: {len(states):,} steps, and {(~solvable).sum()} left out as unsolvable\n")
    print(
        "| method | median ms | p99 ms | worst ms | speed-up | admitted | within 1% of the grid |"
    )
    print("|---" * 7 + "|")
    times = {name: np.min([each[name][1] for each in passes], axis=0) * 1e3 for name in methods}
    for name, spent in times.items():
        inputs = passes[0][name][0]
        admitted = safety.admits(states, inputs)
        excess = np.linalg.norm((inputs - references) / box.width, axis=1) - optima
        cells = [
            *(f"{value:.3f}" for value in np.quantile(spent, [0.5, 0.99, 1])),
            f"{np.median(times['SLSQP']) / np.median(spent):.1f}",
            f"{admitted.mean():.1%}",
            f"{(admitted & (excess <= 0.01)).mean():.1%}",
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def cases(folder: Path, quick: bool) -> Iterator[tuple[str, certify.Certificate]]:
    for name in PLANTS:
        path = folder / f"{name}{'-quick' * quick}.sacbf"
        if not path.exists():
            from benchmarks.filter_networks import look_alike

            look_alike(certify.load_problem(name), 200 if quick else 4000).save(path)
        yield f"{name}, tanh [128, 128, 32], not proved", certify.Certificate.load(path)
    for name in ("double-integrator", "rover"):
        yield f"examples/{name}, proved", proved_example(name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few steps, and little training")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the trained networks")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        for title, certificate in cases(arguments.keep or Path(scratch), arguments.quick):
            compare(title, certificate, 40 if arguments.quick else 1000, Path(scratch))


if __name__ == "__main__":
    main()
