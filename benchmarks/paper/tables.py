"""The study's results as Markdown tables, with the paper's figures beside them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from benchmarks.paper import vehicle
from benchmarks.paper.runs import Runs, score_runs
from benchmarks.paper.store import Record
from benchmarks.paper.study import FQI, POLICIES, PROVED, UNFILTERED, Study
from benchmarks.paper.sweep import Audited
from benchmarks.paper.timing import Timing
from systems.arrays import Floats

# Table 1 of He et al.: the percentage of safe runs, the cost, and milliseconds a step.
PUBLISHED = {
    "unsafe APF, no filter": (58.16, 114.30, 0.0043),
    "unsafe APF, indirect filter": (79.43, 136.59, 1.60),
    "unsafe APF, 3DSF": (100, 154.25, 2.19),
    "safe APF, no filter": (81.56, 373.39, 0.0060),
    "safe APF, indirect filter": (80.85, 521.46, 1.51),
    "safe APF, 3DSF": (100, 155.87, 2.21),
    "unsafe DDPG, no filter": (70.92, 120.33, 0.39),
    "unsafe DDPG, indirect filter": (79.43, 141.22, 2.21),
    "unsafe DDPG, 3DSF": (96.45, 187.54, 2.49),
    "safe DDPG, no filter": (82.27, 560.60, 0.36),
    "safe DDPG, indirect filter": (89.36, 571.45, 2.49),
    "safe DDPG, 3DSF": (100, 611.90, 2.61),
    "constrained FQI, 3DSF": (100, 173.85, 4.95),
    "MPC 15": (95.58, 1101.80, 17.05),
    "MPC 20": (100, 1196.01, 33.29),
    "MPC 25": (100, 1214.80, 81.06),
}
_COMPARED_MPC = "MPC 20"
_COMPARED_FQI = f"{FQI}, {PROVED}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _percent(share: float) -> str:
    """Format a fraction as a percentage, without ever rounding it to 0% or 100%."""
    if share in (0, 1):
        return f"{share:.0%}"
    return f"{min(max(share, 0.001), 0.999):.1%}"


def _figure(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.3g}"


def _summary(statistic: Callable[[Floats], np.floating], values: Floats) -> float:
    return float(statistic(values)) if len(values) else math.nan


def controllers(runs: Mapping[str, Runs], times: Mapping[str, Timing]) -> str:
    def row(name: str) -> list[object]:
        score = score_runs(runs[name])
        theirs = ""
        if name in PUBLISHED:
            safe, cost, milliseconds = PUBLISHED[name]
            theirs = f"{safe:g}% / {cost:.0f} / {milliseconds:g}"
        costs = [f"{score.cost:.0f}", f"{score.median_cost:.0f}"]
        ours = [_percent(score.safe), *costs, _percent(score.reached)]
        return [name, *ours, _figure(times[name].every.mean()), theirs]

    header = ("controller", "safe", "cost", "median cost", "reached", "ms")
    return markdown((*header, "the paper: safe / cost / ms"), map(row, runs))


def failures(runs: Mapping[str, Runs]) -> str:
    """Tabulate each controller that breaks a constraint or leaves a step unsolved."""
    rows = []
    for name, each in runs.items():
        score = score_runs(each)
        if score.safe < 1 or score.unsolved:
            first = ", ".join(f"{what}: {n}" for what, n in score.first_broken.most_common())
            rows.append([name, first or "none", _figure(score.worst), f"{score.unsolved:,}"])
    return markdown(
        ("controller", "runs, by what breaks first", "largest h", "unsolved steps"), rows
    )


def proved(runs: Mapping[str, Runs]) -> str:
    """Tabulate what the proved filter does to each reference policy."""

    def typical(changes: Floats) -> str:
        """The root mean square of the largest change among the inputs, as a share of its range."""
        sizes = np.abs(changes / vehicle.INPUTS.width).max(axis=-1)
        return f"{np.sqrt(np.mean(sizes**2)):.1%}"

    def row(policy: str) -> list[object]:
        each = runs[f"{policy}, {PROVED}"]
        alone = runs[f"{policy}, {UNFILTERED}"]
        return [
            policy,
            f"{each.solved.sum():,} of {each.solved.size:,}",
            f"{each.arrived[alone.arrived].sum()} of {alone.arrived.sum()}",
            _percent(each.changed.mean()),
            typical(each.inputs - each.references),
            *(typical(np.diff(one.inputs, axis=1)) for one in (each, alone)),
            f"{each.paths[..., 2].min():.2g}",
        ]

    header = ("reference", "certified steps", "still arrive", "corrected", "change", "jump")
    return markdown((*header, "jump with no filter", "least speed"), map(row, POLICIES))


def speed(times: Mapping[str, Timing]) -> str:
    """Compare the time per step of the proved filter, and of constrained FQI with it, with MPC's.

    A step is "under way" until its run reaches the target. Those are compared with MPC's steps
    under way, and the other rows with all of MPC's steps.
    """
    mpc = times[_COMPARED_MPC]
    ours = [times[f"{policy}, {PROVED}"] for policy in POLICIES]
    learned = times[_COMPARED_FQI]

    def row(label: str, steps: Floats, against: Floats | None = None) -> list[object]:
        cells: list[object] = [label, f"{len(steps):,}"]
        statistics = (np.mean, np.median, lambda values: np.quantile(values, 0.99))
        cells += [_figure(_summary(each, steps)) for each in statistics]
        if against is None:
            return [*cells, "", ""]
        ratios = [_summary(each, against) / _summary(each, steps) for each in statistics[:2]]
        return [*cells, *map(_figure, ratios)]

    rows = [
        row(f"{_COMPARED_MPC}, all", mpc.every),
        row(f"{PROVED}, all", np.concatenate([t.every for t in ours]), mpc.every),
        row(f"{PROVED}, corrected", np.concatenate([t.corrected for t in ours]), mpc.every),
        row(f"{FQI}, all", learned.every, mpc.every),
        row(f"{_COMPARED_MPC}, under way", mpc.underway),
        row(f"{PROVED}, under way", np.concatenate([t.underway for t in ours]), mpc.underway),
        row(f"{FQI}, under way", learned.underway, mpc.underway),
    ]
    header = ("steps", "count", "mean ms", "median ms", "p99 ms", "mean ratio", "median ratio")
    return markdown(header, rows)


def cost_ratios(runs: Mapping[str, Runs]) -> str:
    """Compare the cost of constrained FQI, with the proved filter, with MPC's."""
    ours = score_runs(runs[_COMPARED_FQI])
    theirs = score_runs(runs[_COMPARED_MPC])
    return (
        f"With the {PROVED}, {FQI} has {ours.median_cost / theirs.median_cost:.2f} times the "
        f"median cost of {_COMPARED_MPC}, and {ours.cost / theirs.cost:.2f} times its mean cost."
    )


def safe_sets(study: Study) -> str:
    states = vehicle.allowed_states(50_000, np.random.default_rng(0))
    shares = {name: each(states).mean() for name, each in study.distinct_sets.items()}
    rows = [[name, _percent(share)] for name, share in shares.items()]
    table = markdown(("filter", "its safe set, of the constraint set"), rows)
    return f"{table}\n\nThe model's mean squared error is {float(study.model['error']):.2g}."


def _loss_cells(each: Audited) -> list[object]:
    return ["tied" if each.loss.tied else "literal", f"{each.loss.beta:g}"]


def training_on_samples(audits: Sequence[Audited]) -> str:
    def held_out(figures: Floats) -> str:
        samples, violations, bound = figures
        return f"{violations:,.0f} of {samples:,.0f}; ≤ {bound:.1%}"

    def row(each: Audited) -> list[object]:
        found = each.sampled
        return [
            *_loss_cells(each),
            *(_figure(float(found[key])) for key in ("epsilon", "level")),
            *(held_out(found[key]) for key in ("on rollouts", "on the set")),
            *(_percent(float(found[key])) for key in ("share at zero", "share", "unsafe share")),
        ]

    header = ("loss", "β", "ε", "tightening", "violations on rollouts", "violations on S")
    table = markdown((*header, "q ≤ 0", "S", "unsafe part of S"), map(row, audits))
    return f"{table}\n\nThere are {int(audits[0].sampled['samples']):,} training samples."


def training_verdicts(audits: Sequence[Audited]) -> str:
    def verdict(record: Record) -> str:
        names = ", ".join(f"`{name}`" for name in record["refuted"])
        return f"{record['status']}: {names}" if names else str(record["status"])

    def row(each: Audited) -> list[object]:
        lower, upper = (float(each.bounds[key]) for key in ("lower", "upper"))
        return [
            *_loss_cells(each),
            _figure(lower),
            _figure(upper) if math.isfinite(upper) else "none found",
            _figure(float(each.sampled["least q in a disc"])),
            verdict(each.at_sampled),
            verdict(each.searched),
        ]

    header = ("loss", "β", "ε at least", "ε at most", "least q in a disc")
    return markdown((*header, "at the samples' ε", "at any ε"), map(row, audits))
