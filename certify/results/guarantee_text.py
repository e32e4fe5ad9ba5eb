"""What a certificate guarantees, in plain words."""

from collections.abc import Collection, Sequence

from certify.results.certificate_data import CertificateData
from certify.results.findings import Finding, Statistics
from certify.results.formatting import at_most
from certify.theory.thresholds import RULE_NAMES
from systems.problems.problem import Problem

_AT_EACH_STEP = (
    " The cores are proved offline. At each step the filter, which carries the plant's model, "
    "proves a plan that reaches one, or follows the last such plan."
)
_RUNS_END = " A run ends at the terminal set, and nothing is claimed of the steps after that."
_SAMPLING_INSTANTS = " It speaks of the sampling instants only."


def guarantee(
    certificate: CertificateData, findings: Sequence[Finding], on_trust: Collection[str] = ()
) -> str:
    """`findings` are the certificate's own, or those of a check.

    The findings named in `on_trust` have counts that the check could not confirm, so what follows
    from them is stated as conditional.
    """
    if certificate.problem.fitted is not None:
        return _of_fitted_model(certificate.problem, findings, on_trust) + _SAMPLING_INSTANTS
    if certificate.status == "statistical":
        instants = "" if certificate.problem.has_equations else _SAMPLING_INSTANTS
        has_runs = any(each.name == "trajectory" for each in findings)
        ending = _RUNS_END if has_runs and certificate.problem.terminal else ""
        return _statistical(findings, on_trust) + ending + instants
    problem = certificate.problem
    basis = (
        " If the sampled plant obeys the stated Jacobian bound, then from"
        if certificate.samples
        else " From"
    )
    start = "first reading" if problem.has_measurement_error else "state"
    return (
        f"Proved under {RULE_NAMES[certificate.terms.rule]}.{basis} any {start} in the safe set, "
        f"the filter always has an input, and {promise(problem)}"
    ) + (_AT_EACH_STEP if certificate.lookahead else "")


def promise(problem: Problem) -> str:
    """When and for what the constraints hold, as the end of a sentence."""
    subject = "the constraints hold"
    if problem.has_measurement_error:
        subject = "the true state meets the constraints"
    when = "at every later step"
    if problem.derivatives is not None:
        when = "at all later times, between samples too"
    elif not problem.has_equations:
        when = "at every later sampling instant"
    present = {
        "disturbance": problem.has_disturbance,
        "parameter values": len(problem.parameters),
        "sensor error": problem.has_measurement_error,
    }
    *others, last = [name for name, is_present in present.items() if is_present] or [""]
    listed = f"{', '.join(others)} and {last}" if others else last
    ranges = "ranges" if others or len(problem.parameters) else "range"
    return (
        f"{subject} {when}"
        + (f", under any {listed} in the stated {ranges}" if listed else "")
        + (", until the terminal set is reached." if problem.terminal else ".")
        + (" Parameters may change at each sample, but not between." if problem.parameters else "")
    )


def _statistical(findings: Sequence[Finding], on_trust: Collection[str]) -> str:
    tested = {each.name: each.statistics for each in findings if each.statistics}
    if not tested:
        return "Not a proof, and no sample backs it."
    confidence = min(each.confidence for each in tested.values())
    runs = tested.pop("trajectory", None)
    sentences = ["Not a proof."]
    if tested:
        opening = _if_true("samples") + "with" if set(tested) & set(on_trust) else "With"
        sentences.append(f"{opening} {100 * confidence:.12g}% confidence, {_step_bound(tested)}")
    if "between_samples" in tested:
        sentences.append(
            "A point of `between_samples` is one instant of a step, so far more steps than that "
            "may break a constraint briefly."
        )
    if runs:
        opening = _if_true("runs") + "at" if "trajectory" in on_trust else "At"
        sentences.append(
            f"{opening} the same confidence, at most {at_most(runs.clopper_pearson)} of "
            f"{runs.distribution} break a constraint."
        )
    else:
        sentences.append("That is about single steps, and does not imply that runs stay safe.")
    return " ".join(sentences)


def _of_fitted_model(
    problem: Problem, findings: Sequence[Finding], on_trust: Collection[str]
) -> str:
    """The two claims about a noisy log: the tested one, and the one that rests on it."""
    table = problem.document.fitted
    tested = next((each.statistics for each in findings if each.name == "residual"), None)
    if table is None or tested is None:
        return "Not a proof, and no sample backs it."
    opening = _if_true("samples") + "with" if "residual" in on_trust else "With"
    draw = "a covered step like the log's leaves"
    if table.unit == "episode":
        draw = (
            f"an episode like the log's, with about {table.steps:,} covered steps, has one that "
            "leaves"
        )
    return (
        "Not a proof: the plant is a model that was fitted to a noisy log. "
        f"{opening} {100 * tested.confidence:.12g}% confidence, the probability that {draw} the "
        f"model's residual box is at most {at_most(tested.clopper_pearson)} "
        f"({tested.violations:,} of {tested.samples:,} held-out {table.unit}s did). "
        "While the residual and the sensor error stay in their boxes, bounds show that from any "
        "first reading in the safe set the filter always has an input, and the constraints hold"
        f"{' until the terminal set is reached' * bool(problem.terminal)}. "
        "The sensor error's box is assumed and not tested, since a log never shows the true state. "
        "The rate is known only where the log has enough data to cover a step, and under its "
        "controller. It is no bound for a filtered run, and the risk adds up: a run as long as "
        f"n {table.unit}s may have n times as much."
    )


def _if_true(counted: str) -> str:
    return f"If the file's record of its {counted} is true, which the check cannot confirm, then "


def _step_bound(tested: dict[str, Statistics]) -> str:
    name, worst = max(tested.items(), key=lambda item: item[1].clopper_pearson)
    violations = sum(each.violations for each in tested.values())
    return (
        "each sampled obligation fails with a probability of at "
        f"most {at_most(worst.clopper_pearson)}, for one draw of {worst.distribution} "
        f"(`{name}`: {worst.samples:,} samples; {violations or 'no'} violations seen in all)."
    )
