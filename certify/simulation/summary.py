"""A comparison as figures, as a few lines of text, and as CSV."""

import csv
import io
from typing import Any

import numpy as np

from certify.runtime.status import Status
from certify.simulation.closed_loop import Comparison, Trajectories
from systems.problems.problem import Problem

_COVERED = (Status.PASSED, Status.CORRECTED, Status.FALLBACK)


def figures(comparison: Comparison) -> dict[str, Any]:
    """The object that `sacbf simulate --json` prints."""
    filtered = comparison.filtered
    problem = comparison.problem
    taken = filtered.taken
    counts = filtered.counts()
    seconds = filtered.seconds[taken]
    latency = None
    if seconds.size:
        quantiles = np.quantile(seconds, [0.5, 0.99, 1]) * 1e3
        latency = dict(zip(("median", "p99", "worst"), quantiles.tolist(), strict=True))
    return {
        "runs": len(filtered.lengths),
        **_outcome(filtered, problem),
        "uncertified_steps": int(np.sum(~filtered.certified[taken])),
        "uncovered_steps": int(taken.sum()) - sum(counts[status] for status in _COVERED),
        "intervention_rate": filtered.intervention_rate,
        "statuses": counts,
        "latency_ms": latency,
        "unfiltered": _outcome(comparison.unfiltered, problem),
    }


def _outcome(runs: Trajectories, problem: Problem) -> dict[str, Any]:
    first = None
    if runs.violated.any():
        run = int(np.argmax(runs.violated))
        last = problem.states.named(runs.states[run, runs.lengths[run]])
        state = {name: value if np.isfinite(value) else None for name, value in last.items()}
        first = {"run": run, "step": int(runs.lengths[run]), "state": state}
    return {
        "steps": int(runs.lengths.sum()),
        "violations": int(runs.violated.sum()),
        "safety_rate": runs.safety_rate,
        "first_violation": first,
    }


def describe(found: dict[str, Any]) -> str:
    """Describe the figures of a comparison in a few lines of text."""
    steps = found["steps"]
    latency = found["latency_ms"]
    lines = [
        f"  without the filter  {_crashes(found['unfiltered'], found['runs'])}",
        f"  with the filter     {_crashes(found, found['runs'])}",
    ]
    if steps:
        certified = steps - found["uncertified_steps"]
        statuses = ", ".join(f"{n:,} {name}" for name, n in found["statuses"].items() if n)
        lines += [
            f"  certified steps     {certified:,} of {steps:,} ({statuses})",
            f"  intervention rate   {found['intervention_rate']:.1%} of steps",
            "  time per step       "
            + ", ".join(f"{name} {value:.3f} ms" for name, value in latency.items()),
        ]
    return "\n".join(lines)


def _crashes(outcome: dict[str, Any], runs: int) -> str:
    # Rounded down, so that one crash in many runs does not read as 100%.
    rate = (runs - outcome["violations"]) * 1000 // runs / 10
    text = f"{outcome['violations']:,} of {runs:,} runs crash, {rate:g}% safe"
    if first := outcome["first_violation"]:
        state = ", ".join(
            f"{name} = {np.nan if value is None else value:.4g}"
            for name, value in first["state"].items()
        )
        text += f" (run {first['run']} at step {first['step']}: {state})"
    return text


def to_csv(comparison: Comparison) -> str:
    """Write one CSV row for each state of each run. A run's last row has no input.

    Column names are identifiers, so a spreadsheet cannot take them for formulas.
    """
    problem = comparison.problem
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    groups = {"state": problem.states, "reference": problem.inputs, "input": problem.inputs}
    names = [f"{group}.{name}" for group, box in groups.items() for name in box.names]
    writer.writerow(["filter", "run", "step", *names, "status", "certified", "violation"])
    for label, runs in (("on", comparison.filtered), ("off", comparison.unfiltered)):
        for run, length in enumerate(runs.lengths.tolist()):
            numbers = np.hstack([runs.states[run, :-1], runs.references[run], runs.inputs[run]])
            for step, row in enumerate(numbers[:length].tolist()):
                verdict = [runs.status[run, step], int(runs.certified[run, step]), 0]
                writer.writerow([label, run, step, *row, *verdict])
            last = runs.states[run, length].tolist()
            blanks = [""] * (2 * len(problem.inputs) + 2)
            writer.writerow([label, run, length, *last, *blanks, int(runs.violated[run])])
    return text.getvalue()
