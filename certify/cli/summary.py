"""A result as text for a terminal."""

import textwrap
from typing import TYPE_CHECKING

from certify.results.formatting import at_least, at_most

if TYPE_CHECKING:
    from certify.results.findings import Finding
    from certify.results.result import Result

_OF_PLANT = ("invariant", "closed")  # The obligations that involve the plant's step.


def summarise(result: "Result") -> str:
    """The verdict and its message, a line for each obligation, and then the terms."""
    message = textwrap.fill(result.message, 88, break_long_words=False, break_on_hyphens=False)
    title = "".join(c if c.isprintable() else " " for c in result.problem.name)
    lines = [f"{title}: {result.status.upper()}", message, ""]
    lines += [
        f"  {each.name:<17}{each.status:<12}{_evidence(each)}".rstrip()
        + (", for the fitted model" if result.problem.fitted and each.name in _OF_PLANT else "")
        + (", taken on trust" if each.name in result.on_trust else "")
        for each in result.findings
    ]
    lines += ["", *(f"  {label:<17}{value}" for label, value in _numbers(result).items())]
    if sampled := result.sampled_epsilon:
        lines += ["", f"  No part of the proof: sampling alone gives ε = {sampled.epsilon:.3g}."]
        lines.append(f"  {sampled.test}.")
    if region := _open_region(result):
        lines += ["", f"  The open boxes of `{result.failed}` lie around {region}"]
    for name, notes in result.network_notes.items():
        lines += ["", f"  About the network {name}:"]
        for note in notes:
            text = "".join(c if c.isprintable() else " " for c in note)
            lines += textwrap.wrap(
                text,
                88,
                initial_indent="  - ",
                subsequent_indent="    ",
                break_long_words=False,
                break_on_hyphens=False,
            )
    return "\n".join(lines)


def _evidence(finding: "Finding") -> str:
    """What a finding rests on: its samples, its counterexample or its boxes."""
    if statistics := finding.statistics:
        return (
            f"{statistics.violations:,} of {statistics.samples:,} failed; rate <= "
            f"{at_most(statistics.clopper_pearson)} (Hoeffding {at_most(statistics.hoeffding)})"
        )
    if finding.counterexample:
        return f"at {finding.counterexample}"
    if finding.name == "cores" and finding.boxes:
        return f"{finding.boxes:,} ellipsoid{'s' * (finding.boxes != 1)}"
    boxes = f"{finding.boxes:,} box{'es' * (finding.boxes != 1)}" if finding.boxes else ""
    if finding.status == "unknown" and boxes:
        return f"{100 * finding.open_share:.3g}% open after {boxes}"
    return boxes


def _numbers(result: "Result") -> dict[str, str]:
    values = {
        "ε" if result.certificate else "ε tried": result.epsilon,
        "ε lower bound": result.epsilon_lower,
        "κ": result.kappa,
        "level": result.level,
        "tightening": result.tightening,
        "slack": result.slack,
    }
    numbers = {label: f"{value:.6g}" for label, value in values.items() if value is not None}
    if result.certificate and (planned := result.certificate.lookahead):
        numbers = {"cores": str(len(planned.cores)), "horizon": f"{planned.horizon} steps"}
    if result.epsilon_lower is not None:
        numbers["ε lower bound"] = at_least(result.epsilon_lower)
    if result.safe_fraction is not None:
        numbers["safe set"] = f"{result.safe_fraction:.1%} of the constraint set"
    if result.certificate and result.certificate.scheme:
        numbers["integration"] = str(result.certificate.scheme)
    if result.simulator_calls is not None:
        numbers["simulator calls"] = f"{result.simulator_calls:,}"
    return numbers


def _open_region(result: "Result") -> str:
    """The range of each variable over the open boxes of the failed obligation."""
    boxes = [b for each in result.findings if each.name == result.failed for b in each.open_boxes]
    ends = {name: [end for box in boxes for end in box[name]] for name in (boxes or [{}])[0]}
    return ", ".join(f"{name} = {min(e):.6g} … {max(e):.6g}" for name, e in ends.items())
