"""What changed between two certificates. Neither is checked."""

import hashlib
import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from certify.report.text import percent, point, visible
from certify.results.certificate import Certificate
from certify.results.formatting import number
from certify.theory.equivalence import difference
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.dynamics.periodic import Period, wrap_states
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_POINTS = 2**16  # The number of random points on which two sets are compared.


class Change(NamedTuple):
    what: str
    old: Any
    new: Any


@dataclass(frozen=True)
class SetChange:
    """How a set moved, as shares of a sample of the points that are in either version of it."""

    lost: float
    gained: float
    lost_example: dict[str, float] | None


@dataclass(frozen=True)
class Difference:
    same_problem: bool  # Whether the plant, constraints, barrier and weights are the same.
    changes: list[Change]
    safe_set: SetChange | None  # None if the two cannot be compared, or no sample fell in them.
    admitted: SetChange | None  # It compares inputs at the states that are in both safe sets.

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"changes": [change._asdict() for change in self.changes]}

    def __str__(self) -> str:
        if not self.changes:
            return "The certificates state the same. Neither was checked."
        width = max(len(change.what) for change in self.changes) + 2
        lines = [f"{what:<{width}}{_pair(old, new)}" for what, old, new in self.changes]
        same = "are the same" if self.same_problem else "are not all the same"
        lines += ["", f"The plant, the constraints and the barrier {same}."]
        lines += [
            _described("Safe set", self.safe_set),
            _described("Admitted inputs", self.admitted),
        ]
        lines.append("The shares are estimates from a sample. Neither certificate was checked.")
        return "\n".join(map(visible, lines))


def compare(old: Certificate, new: Certificate) -> Difference:
    before = _facts(old)
    after = _facts(new)
    changes = [
        Change(what, before.get(what), after.get(what))
        for what in before | after
        if before.get(what) != after.get(what)
    ]
    same = not (difference(old.problem, new.problem) or difference(new.problem, old.problem))
    return Difference(same, changes, *_set_changes(old, new))


def _facts(certificate: Certificate) -> dict[str, Any]:
    """Return all that is compared, under the labels that the output uses."""
    problem = certificate.problem
    document = problem.document.plain()
    facts = {
        "status": certificate.status,
        **asdict(certificate.terms),
        "epsilon_lower": certificate.epsilon_lower,
        "slack": certificate.slack,
        "safe_fraction": certificate.safe_fraction,
        "name": problem.name,
        "order of states": list(problem.states.names),
        "order of inputs": list(problem.inputs.names),
        "periodic states": list(problem.periodic) or None,
        "sample_time": problem.sample_time,
        "integration": certificate.scheme and str(certificate.scheme),
        "integration radii": certificate.scheme and list(certificate.scheme.radii),
        **_lookahead(certificate),
        "samples of the plant": _samples(certificate),
    }
    for table, content in document.items():
        if isinstance(content, dict) and table != "networks":
            facts |= {f"[{table}] {key}": value for key, value in content.items()}
    for name, stated in document["states"].items():
        if isinstance(stated, dict):  # Whether it is periodic has a line of its own.
            facts[f"[states] {name}"] = stated["range"]
    for name, network in problem.networks.items():
        facts[f"[networks] {name}"] = f"weights {network.node.digest.hex()[:16]}"
    for finding in certificate.findings:
        facts[finding.name] = finding.status
        if tested := finding.statistics:
            facts[f"{finding.name} violations"] = tested.violations
            facts[f"{finding.name} failure bound"] = tested.clopper_pearson
            facts[f"{finding.name} delta"] = tested.delta
    facts |= {f"allowance {key}": value for key, value in asdict(certificate.allowance).items()}
    return facts | {f"made with {key}": value for key, value in certificate.provenance.items()}


def _lookahead(certificate: Certificate) -> dict[str, Any]:
    if (terms := certificate.lookahead) is None:
        return {}
    digest = hashlib.sha256(
        repr((terms.cores, terms.metric, terms.cost, terms.schedule)).encode()
    ).hexdigest()
    cores = f"{len(terms.cores)}, {digest[:16]}"
    return {"cores": cores, "horizon": terms.horizon, "handover": terms.handover}


def _planned(certificate: Certificate, box: Box, points: Floats) -> Bools:
    """Ask a lookahead certificate's filter about states, or about states with inputs."""
    from certify.runtime.safety_filter import SafetyFilter

    problem = certificate.problem
    safety = SafetyFilter(certificate)
    states = points[:, [box.names.index(name) for name in problem.states.names]]
    if len(box) == len(problem.states):
        return safety.contains(states)
    return safety.admits(states, points[:, [box.names.index(n) for n in problem.inputs.names]])


def _samples(certificate: Certificate) -> str | None:
    if certificate.samples is None:
        return None
    table = certificate.samples.table
    source = "log" if certificate.samples.logged else "simulator"
    return f"{len(table):,} from a {source}, {hashlib.sha256(table.tobytes()).hexdigest()[:16]}"


def _set_changes(old: Certificate, new: Certificate) -> tuple[SetChange | None, SetChange | None]:
    states = _hull(old.problem.states, new.problem.states)
    inputs = _hull(old.problem.inputs, new.problem.inputs)
    if states is None:
        return None, None
    rng = np.random.default_rng(0)
    points = states.sample(_POINTS, rng)
    # Two ranges of one angle may start at different places. Each angle must count only once.
    for period in old.problem.periods:
        if period.name in new.problem.periodic and _same_length(period, new.problem):
            points[:, period.index] = rng.uniform(period.low, period.high, _POINTS)
    before, after = (_in_set(each, states, points) for each in (old, new))
    safe_set = _set_change(states, points, before, after)
    if inputs is None:
        return safe_set, None
    shared = points[before & after]
    pairs = np.hstack([shared, inputs.sample(len(shared), rng)])
    box = states * inputs
    return safe_set, _set_change(box, pairs, *(_admitted(each, box, pairs) for each in (old, new)))


def _same_length(period: Period, problem: Problem) -> bool:
    width = problem.states.width[problem.states.names.index(period.name)]
    return math.isclose(period.length, width)


def _hull(first: Box, second: Box) -> Box | None:
    """Return the smallest box around both, if they have the same variables in any order."""
    if set(first.names) != set(second.names):
        return None
    order = [second.names.index(name) for name in first.names]
    low = np.minimum(first.low, second.low[order])
    high = np.maximum(first.high, second.high[order])
    return Box(first.names, low, high)


def _contains(own: Box, box: Box, points: Floats) -> Bools:
    return own.contains(points[:, [box.names.index(name) for name in own.names]])


def _wrapped(problem: Problem, box: Box, points: Floats) -> Floats:
    """Wrap the problem's periodic states, in points whose columns are those of `box`."""
    periods = [replace(each, index=box.names.index(each.name)) for each in problem.periods]
    return wrap_states(periods, points)


def _in_set(certificate: Certificate, box: Box, points: Floats) -> Bools:
    if certificate.lookahead:
        return _planned(certificate, box, points)
    points = _wrapped(certificate.problem, box, points)
    q = Function([certificate.barrier.state], box.names)(points)[:, 0]
    return _contains(certificate.problem.states, box, points) & (q <= certificate.terms.level)


def _admitted(certificate: Certificate, box: Box, points: Floats) -> Bools:
    if certificate.lookahead:
        return _planned(certificate, box, points)
    points = _wrapped(certificate.problem, box, points)
    values = Function([certificate.barrier.state_action], box.names)(points)[:, 0]
    return _contains(certificate.problem.inputs, box, points) & (values <= certificate.terms.kappa)


def _set_change(box: Box, points: Floats, before: Bools, after: Bools) -> SetChange | None:
    if not (either := np.count_nonzero(before | after)):
        return None
    lost = points[before & ~after]
    gained = points[after & ~before]
    return SetChange(
        len(lost) / either, len(gained) / either, box.named(lost[0]) if len(lost) else None
    )


def _pair(old: Any, new: Any) -> str:
    """Format an old and a new value, with as many digits as it takes to tell them apart."""
    for digits in range(6, 18):
        first, second = (
            number(each, digits) if isinstance(each, float) else "(none)" if each is None else each
            for each in (old, new)
        )
        if first != second:
            break
    return f"{first} -> {second}"


def _described(label: str, change: SetChange | None) -> str:
    if change is None:
        return f"{label}: not compared, since the variables differ or the sample met no such point."
    example = f" Lost, for one: {point(change.lost_example, 6)}." if change.lost_example else ""
    return f"{label}: {percent(change.lost)} lost, {percent(change.gained)} gained.{example}"
