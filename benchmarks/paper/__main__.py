"""Print the tables of docs/benchmarks/vehicle.md, and draw its pictures.

Every stage is stored as it ends, so the same command resumes an interrupted study.
"""

import argparse
import sys
from collections.abc import Mapping, Sequence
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
from systems.io.files import write_atomically

_CERTIFICATE = Path(__file__).parents[2] / "examples/vehicle/certificate.sacbf"
_NOT_DRAWN = ("MPC 15", "MPC 25")
_UNFINISHED = "The study has not finished.\n"


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="run every stage at a size that only tests it")
    add("--certificate", type=Path, default=_CERTIFICATE, help="the proved filter")
    add("--out", type=Path, help="the folder for results (out/paper, or out/paper-quick)")
    add("--retime", action="store_true", help="measure the times again")
    return parser.parse_args(arguments)


def _report(study: Study, sweep: Sweep, *, retime: bool) -> str:
    """Run every stage, write the results into the store's folder, and return the tables.

    The controllers come first, and their tables can be read while the rest runs.
    """
    folder = study.store.folder
    runs = study.runs()
    drawn = {name: each for name, each in runs.items() if name not in _NOT_DRAWN}
    # A reference policy fills a row: alone, and through each filter.
    write_atomically(folder / "vehicle-runs.png", plots.trajectories(drawn, 1 + len(study.filters)))
    times = study.timing(afresh=retime)
    sections = {
        "Controllers": f"{tables.controllers(runs, times)}\n\n{tables.cost_ratios(runs)}",
        "Failures": tables.failures(runs),
        "The proved filter": tables.proved(runs),
        "The direct Q": study.direct_q[0],
        "Time per step": tables.speed(times),
        "Safe sets": tables.safe_sets(study),
    }
    write_atomically(folder / "tables.md", f"{_joined(sections)}\n{_UNFINISHED}")

    tied = sweep.audited(expert_guided.LossVariant(BETA, tied=True))
    state = expert_guided.networks(tied.networks)[0]
    sets = study.distinct_sets | {"the tied loss, q ≤ 0": lambda states: state(states) <= 0}
    write_atomically(folder / "vehicle-sets.png", plots.safe_sets(sets))
    audits = sweep.all()
    sections["The paper's training, on samples"] = tables.training_on_samples(audits)
    sections["The paper's training, certified"] = tables.training_verdicts(audits)
    write_atomically(folder / "tables.md", _joined(sections))
    return _joined(sections)


def _joined(sections: Mapping[str, str]) -> str:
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
        write_atomically(store.folder / "tables.md", _UNFINISHED)
        with one_thread():
            report = _report(study, Sweep(store, sizes), retime=options.retime)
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
