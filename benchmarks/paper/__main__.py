"""Print the tables of docs/benchmarks/vehicle.md, and draw its pictures.

Every stage is stored as it ends, so the same command resumes an interrupted study.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

import certify
from benchmarks.paper import expert_guided, plots, tables
from benchmarks.paper.sizes import FULL, QUICK
from benchmarks.paper.store import Store
from benchmarks.paper.study import Study, proved_filter
from benchmarks.paper.sweep import Sweep
from learners.core.threads import one_thread
from learners.methods.paper_baseline import BETA
from systems.arrays import Bools, Floats
from systems.io.files import write_atomically

_CERTIFICATE = Path(__file__).parents[2] / "examples/vehicle/certificate.sacbf"
_NOT_DRAWN = ("MPC 15", "MPC 25")


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="run every stage at a size that only tests it")
    add("--certificate", type=Path, default=_CERTIFICATE, help="the proved filter")
    add("--out", type=Path, help="the folder for results (out/paper, or out/paper-quick)")
    add("--retime", action="store_true", help="measure the times again")
    return parser.parse_args(arguments)


def _report(study: Study, sweep: Sweep, *, retime: bool) -> str:
    """Run every stage, draw the pictures into the store's folder, and return the tables."""
    runs = study.runs()
    audits = sweep.all()
    folder = study.store.folder
    times = study.timing(afresh=retime)

    state = expert_guided.networks(
        sweep.audited(expert_guided.LossVariant(BETA, tied=True)).networks
    )[0]
    sets: dict[str, Callable[[Floats], Bools]] = {
        **{name: each.region.contains for name, each in study.filters.items()},
        "the tied loss, q ≤ 0": lambda states: state(states) <= 0,
    }
    write_atomically(folder / "vehicle-sets.png", plots.safe_sets(sets))
    drawn = {name: each for name, each in runs.items() if name not in _NOT_DRAWN}
    write_atomically(folder / "vehicle-runs.png", plots.trajectories(drawn))

    sections = {
        "Controllers": tables.controllers(runs, times),
        "Failures": tables.failures(runs),
        "The proved filter": tables.proved(runs),
        "Time per step": tables.speed(times),
        "Safe sets": tables.safe_sets(study),
        "The paper's training, on samples": tables.training_on_samples(audits),
        "The paper's training, certified": tables.training_verdicts(audits),
    }
    return "\n".join(f"## {title}\n\n{table}\n" for title, table in sections.items())


def main(arguments: Sequence[str] | None = None) -> int:
    options = _options(arguments)
    sizes = QUICK if options.quick else FULL
    store = Store(options.out or Path("out/paper-quick" if options.quick else "out/paper"))
    try:
        study = Study(store, sizes, proved_filter(options.certificate))
        if missing := [name for name in ("casadi", "stable_baselines3") if not find_spec(name)]:
            raise certify.InputError(
                f"The study needs {' and '.join(missing)}. Run `pip install '.[bench]'`."
            )
        # A folder that cannot be written should fail now, and not after the first stage.
        write_atomically(store.folder / "tables.md", "The study has not finished.\n")
        with one_thread():
            report = _report(study, Sweep(store, sizes), retime=options.retime)
        write_atomically(store.folder / "tables.md", report)
    except certify.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    print(f"\n{report}\nWrote tables.md, vehicle-sets.png and vehicle-runs.png in {store.folder}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
