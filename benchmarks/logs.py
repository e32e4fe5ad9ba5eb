"""Whether the time and memory to read a log and certify on it grow in proportion to its rows.

Each log is read in a fresh process, which reports its CPU time and the growth of its peak memory.
"""

import argparse
import io
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import certify
from systems.arrays import Floats
from systems.dynamics.step import equations_step
from systems.logs import load_log, split_log
from systems.problems.problem_file import load_problem

EXAMPLE = Path(__file__).parents[1] / "examples" / "double-integrator" / "certificate.sacbf"
STEPS = 100  # The number of steps in one episode.
PIECE = 10**5  # Rows that are simulated. A longer log repeats them under new episode numbers.
# The bytes in one unit of the reported peak memory.
PEAK_UNIT = 1 if sys.platform == "darwin" else 1024


def simulated() -> Floats:
    """Simulate rows of p, v, a, next p and next v, one episode after another."""
    problem = load_problem("double-integrator")
    rng = np.random.default_rng(0)
    step = equations_step(problem)
    states = problem.states.sample(PIECE // STEPS, rng)
    rows = []
    for _ in range(STEPS):
        inputs = problem.inputs.sample(len(states), rng)
        next_states = step(states, inputs)
        rows.append(np.hstack([states, inputs, next_states]))
        states = next_states
    return np.stack(rows, axis=1).reshape(PIECE, 5)


def write_csv(path: Path, count: int) -> None:
    text = io.StringIO()
    np.savetxt(text, simulated(), fmt="%.9g", delimiter=",")
    lines = text.getvalue().splitlines(keepends=True)
    with path.open("w") as file:
        file.write("episode,p,v,a,next_p,next_v\n")
        for start in range(0, count, STEPS):
            number = f"{start // STEPS},"
            file.write(number + number.join(lines[start % PIECE : start % PIECE + STEPS]))


def write_npz(path: Path, count: int) -> None:
    rows = np.resize(simulated(), (count, 5))
    episodes = np.arange(count) // STEPS
    np.savez(path, x=rows[:, :2], u=rows[:, 2], x_next=rows[:, 3:], episode=episodes)


def measure(path: Path, count: int) -> tuple[float, ...]:
    """Return the seconds to read, split and certify, and the MiB after reading and after all."""
    learned = certify.Certificate.load(EXAMPLE)
    options = {"epsilon": learned.terms.epsilon, "workers": 1}
    certify.certify(learned.problem, **options)  # Loads the kernel.
    peak = _peak()
    times = [time.process_time()]
    log = load_log(path, learned.problem)
    times.append(time.process_time())
    read = _peak() - peak
    if sum(map(len, split_log(log))) != count:
        raise RuntimeError("Rows were lost.")
    times.append(time.process_time())
    if certify.certify(learned.problem, plant=log, **options).status != "statistical":
        raise RuntimeError("The log did not confirm the barrier.")
    return *np.diff([*times, time.process_time()]), read, _peak() - peak


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * PEAK_UNIT / 2**20


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a stage in a new process.

    The log is written in one too, since a child process inherits its parent's peak memory.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    small = 10**5 if parser.parse_args().quick else 10**6
    print("| format | rows | file, MiB | read, s | split, s | certify, s | read, MiB | all, MiB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for kind, write in (("csv", write_csv), ("npz", write_npz)):
        figures = []
        for count in (small, 10 * small):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"log.{kind}"
                in_new_process(write, path, count)
                figures.append((path.stat().st_size / 2**20, *in_new_process(measure, path, count)))
            cells = "{:.0f} | {:.2f} | {:.2f} | {:.2f} | {:.0f} | {:.0f}".format(*figures[-1])
            print(f"| {kind} | {count:,} | {cells} |", flush=True)
        ratios = (f"{large / little:.1f}" for little, large in zip(*figures, strict=True))
        print(f"| {kind} | ratio | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
