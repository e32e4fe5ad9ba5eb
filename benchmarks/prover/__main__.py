"""Print the tables of docs/benchmarks/prover.md. All figures come from this one run."""

import argparse
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

from benchmarks.prover import measuring
from benchmarks.prover.problems import CASES, GROWTH, Case, prepare
from proofs.workers import core_count

# CROWN's time limit is this multiple of the native run's time, clipped to the range below.
# The range is for two cores, and is doubled for CPU seconds on one.
_LIMIT_FACTOR = 150
_LEAST_SECONDS = 10
_MOST_SECONDS = {"tanh": 60, "relu": 120}


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def compare(cases: list[Case], cores: int, cpu_seconds: bool = False) -> None:
    clock = time.process_time if cpu_seconds else time.monotonic
    factor = 2 if cpu_seconds else 1
    sides = [
        f"{side} {what}" for side in ("Native", "CROWN") for what in ("s", "boxes", "MB", "batch")
    ]
    header("Q", "Margin", *sides, "Ratio")
    ratios: dict[str, list[float]] = {}
    with process() as ours, process() as theirs:
        for case in cases:
            native = ours.submit(measuring.native, case, cores, clock=clock).result()
            limit = max(_LIMIT_FACTOR * native.seconds, factor * _LEAST_SECONDS)
            limit = min(limit, factor * _MOST_SECONDS[case.activation])
            crown = theirs.submit(measuring.crown, case, cores, limit, clock).result()
            ratios.setdefault(case.activation, []).append(crown.seconds / native.seconds)
            bound = "" if crown.proved else "> "
            row(
                case.label,
                f"{case.margin:g}",
                f"{native.seconds:.3g}",
                f"{native.boxes:,}",
                f"{native.megabytes:.0f}",
                native.batch,
                f"{bound}{crown.seconds:.3g}"
                + ("" if crown.proved else f" ({crown.closed_share:.0%})"),
                f"{bound}{crown.boxes:,}",
                f"{crown.megabytes:.0f}",
                crown.batch,
                f"{bound}{ratios[case.activation][-1]:.0f}",
            )
    print()
    for activation, each in ratios.items():
        mean = statistics.geometric_mean(each)
        print(f"{activation}: geometric mean at least {mean:.0f}, least ratio {min(each):.1f}")


def scale(cases: list[Case], cores: int) -> None:
    header("Q", "Margin", "Cores", "Boxes", "Seconds", "Boxes/s", "Peak MB")
    for case, count in [(cases[0], 1), *((case, cores) for case in cases)]:
        with process() as fresh:
            run = fresh.submit(measuring.native, case, count, 1).result()
        figures = [f"{run.boxes:,}", f"{run.seconds:.3g}", f"{run.boxes / run.seconds:,.0f}"]
        row(case.label, f"{case.margin:g}", count, *figures, f"{run.megabytes:.0f}")


def efficiency(cases: list[Case]) -> None:
    header("Q", "Boxes/s", "Kernel GFLOP/s", "BLAS GFLOP/s", "Share")
    for case in cases:
        rate, ours, blas = measuring.kernel_share(case)
        row(case.label, f"{rate:,.0f}", f"{ours:.1f}", f"{blas:.1f}", f"{ours / blas:.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small cases, and no large proof")
    parser.add_argument(
        "--cpu-seconds",
        choices=["tanh", "relu"],
        help="only the times to proof for this activation, in CPU seconds on one thread",
    )
    arguments = parser.parse_args()
    quick = arguments.quick
    cores = core_count()
    cases = CASES[::8] if quick else CASES
    cases = [case for case in cases if arguments.cpu_seconds in (None, case.activation)]
    growth = GROWTH[: 1 if quick else None]
    with process() as trainer:
        list(trainer.map(prepare, cases))
    if arguments.cpu_seconds:
        compare(cases, 1, cpu_seconds=True)
        return
    compare(cases, cores)
    scale(growth, cores)
    efficiency([case for case in cases if case.activation == "tanh" and case.inputs != 3])


if __name__ == "__main__":
    main()
