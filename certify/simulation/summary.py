"""A comparison as figures, as a few lines of text, and as CSV."""

import csv
import io
from typing import Any

import numpy as np

from certify.results.formatting import exact_point
from certify.runtime.status import Status
from certify.simulation.closed_loop import Comparison, Trajectories
from systems.arrays import Floats
from systems.box import in_words
from systems.problems.problem import Problem

_COVERED = (Status.PASSED, Status.CORRECTED, Status.FALLBACK)


def figures(comparison: Comparison) -> dict[str, Any]:
    """The object that `sacbf simulate --json` prints."""
    filtered = comparison.filtered
    problem = comparison.problem
    taken = filtered.taken
    counts = filtered.counts()
    seconds = filtered.seconds[taken]
    changes = filtered.inputs - problem.inputs.clip(filtered.references)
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
        "input_change": _sizes(changes[taken], problem),
        "statuses": counts,
        "latency_ms": latency,
        "unfiltered": _outcome(comparison.unfiltered, problem),
    }


def _outcome(runs: Trajectories, problem: Problem) -> dict[str, Any]:
    first = None
    if runs.violated.any():
        run = int(np.argmax(runs.violated))
        violation = runs.violations[run]
        cause = violation.cause
        last = problem.states.named(violation.state)
        state = {name: value if np.isfinite(value) else None for name, value in last.items()}
        first = {"run": run, "step": int(runs.lengths[run]), "state": state}
        details = {
            "parameters": cause.parameters,
            "measurement": cause.measurement,
            "time": cause.time,
        }
        first |= {key: value for key, value in details.items() if value}
    return {
        "steps": int(runs.lengths.sum()),
        "violations": int(runs.violated.sum()),
        "safety_rate": runs.safety_rate,
        "first_violation": first,
        "input_jump": _sizes(np.diff(runs.inputs, axis=1)[runs.taken[:, 1:]], problem),
    }


def _sizes(changes: Floats, problem: Problem) -> dict[str, float] | None:
    """The root mean square and the largest of some changes [n, inputs] in the inputs.

    The size of a change is its largest entry, as a share of that input's range.
    """
    width = problem.inputs.width
    sizes = np.abs(changes / np.where(width > 0, width, 1.0)).max(axis=1)
    sizes = sizes[np.isfinite(sizes)]
    if not sizes.size:
        return None
    return {"rms": float(np.sqrt(np.mean(sizes**2))), "largest": float(sizes.max())}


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
            f"  change of input     {_shares(found['input_change'])}",
            f"  jump between steps  {_shares(found['input_jump'])}",
            f"    without filter    {_shares(found['unfiltered']['input_jump'])}",
            "  time per step       "
            + ", ".join(f"{name} {value:.3f} ms" for name, value in latency.items()),
        ]
    return "\n".join(lines)


def _shares(sizes: dict[str, float] | None) -> str:
    if sizes is None:
        return "none"
    return f"rms {sizes['rms']:.1%}, largest {sizes['largest']:.1%} of the input's range"


def _crashes(outcome: dict[str, Any], runs: int) -> str:
    # Rounded down, so that one crash in many runs does not read as 100%.
    rate = (runs - outcome["violations"]) * 1000 // runs / 10
    text = f"{outcome['violations']:,} of {runs:,} runs crash, {rate:g}% safe"
    if first := outcome["first_violation"]:
        values = first["state"].items()
        state = exact_point({name: np.nan if value is None else value for name, value in values})
        when = f"at step {first['step']}"
        if "time" in first:
            when = f"at time {first['time']:.4g} after step {first['step'] - 1}"
        for key, label in (("parameters", "parameters"), ("measurement", "sensor error")):
            if key in first:
                state += f"; {label} {in_words(first[key], 4)}"
        text += f" (run {first['run']} {when}: {state})"
    return text


def to_csv(comparison: Comparison) -> str:
    """Write one CSV row for each state of each run. A run's last row has no input.

    Columns for readings, parameters and the time of a violation between samples come last, if the
    problem has such. Column names are identifiers, so a spreadsheet cannot take them for formulas.
    """
    problem = comparison.problem
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    groups = {"state": problem.states, "reference": problem.inputs, "input": problem.inputs}
    names = [f"{group}.{name}" for group, box in groups.items() for name in box.names]
    measured = problem.states.names if problem.has_measurement_error else ()
    parameters = problem.parameters.names[: comparison.filtered.parameters.shape[2]]
    timed = problem.derivatives is not None
    header = ["filter", "run", "step", *names, "status", "certified", "violation"]
    header += [f"reading.{name}" for name in measured]
    header += [f"parameter.{name}" for name in parameters]
    writer.writerow(header + ["violation_time"] * timed)
    for label, runs in (("on", comparison.filtered), ("off", comparison.unfiltered)):
        for run, length in enumerate(runs.lengths.tolist()):
            numbers = np.hstack([runs.states[run, :-1], runs.references[run], runs.inputs[run]])
            readings = runs.readings[run, :, : len(measured)]
            uncertain = np.hstack([readings[:-1], runs.parameters[run]])[:length].tolist()
            for step, row in enumerate(numbers[:length].tolist()):
                verdict = [runs.status[run, step], int(runs.certified[run, step]), 0]
                writer.writerow([label, run, step, *row, *verdict, *uncertain[step], *[""] * timed])
            last = [label, run, length, *runs.states[run, length].tolist()]
            last += [""] * (2 * len(problem.inputs) + 2)
            last += [int(runs.violated[run]), *readings[length].tolist(), *[""] * len(parameters)]
            time = runs.violations[run].cause.time if runs.violated[run] else None
            writer.writerow(last + [time] * timed)
    return text.getvalue()
