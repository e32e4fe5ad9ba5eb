"""Whether the time and memory to read a log grow in proportion to its rows.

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

from systems.arrays import Floats
from systems.logs import load_log, split_log
from systems.plant import equations_step
from systems.problem_file import load_problem

STEPS = 100
PIECE = 10**5  # Rows that are simulated. A longer log repeats them under new episode numbers.
PEAK_UNIT = 1 if sys.platform == "darwin" else 1024


def simulated() -> Floats:
    """Rows of p, v, a, next p and next v, an episode after another."""
    problem, rng = load_problem("double-integrator"), np.random.default_rng(0)
    step, states, rows = equations_step(problem), problem.states.sample(PIECE // STEPS, rng), []
    for _ in range(STEPS):
        inputs = problem.inputs.sample(len(states), rng)
        rows.append(np.hstack([states, inputs, states := step(states, inputs)]))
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


def measure(path: Path, count: int) -> tuple[float, float, float]:
    """Seconds to read, MiB to read, and seconds to split."""
    problem = load_problem("double-integrator")
    peak, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    log = load_log(path, problem)
    read = time.process_time()
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak
    if sum(map(len, split_log(log))) != count:
        raise RuntimeError("Rows were lost.")
    return read - start, growth * PEAK_UNIT / 2**20, time.process_time() - read


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Writing runs apart too, since a child starts from its parent's peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    small = 10**5 if parser.parse_args().quick else 10**6
    print("| format | rows | file, MiB | read, s | memory, MiB | split, s |")
    print("|---|--:|--:|--:|--:|--:|")
    for kind, write in (("csv", write_csv), ("npz", write_npz)):
        figures = []
        for count in (small, 10 * small):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"log.{kind}"
                apart(write, path, count)
                figures.append((path.stat().st_size / 2**20, *apart(measure, path, count)))
            cells = "{:.0f} | {:.2f} | {:.0f} | {:.2f}".format(*figures[-1])
            print(f"| {kind} | {count:,} | {cells} |", flush=True)
        ratios = (f"{large / little:.1f}" for little, large in zip(*figures, strict=True))
        print(f"| {kind} | ratio | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
