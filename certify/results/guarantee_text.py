"""What a certificate guarantees, in plain words."""

from collections.abc import Collection, Sequence

from certify.results.certificate import Certificate
from certify.results.findings import Finding, Statistics
from certify.results.formatting import at_most
from certify.theory.thresholds import RULE_NAMES


def guarantee(
    certificate: Certificate, findings: Sequence[Finding], on_trust: Collection[str] = ()
) -> str:
    """`findings` are the certificate's own, or those of a check.

    The findings named in `on_trust` have counts that the check could not confirm, so what follows
    from them is stated as conditional.
    """
    if certificate.status == "statistical":
        return _statistical(findings, on_trust)
    problem = certificate.problem
    basis = (
        " If the sampled plant obeys the stated Jacobian bound, then from"
        if certificate.samples
        else " From"
    )
    disturbed = problem.disturbance.low.any() or problem.disturbance.high.any()
    return (
        f"Proved under {RULE_NAMES[certificate.terms.rule]}.{basis} any state in the safe set, the "
        "filter always has an input, and the constraints hold at every later step"
        + (", under any disturbance in the stated range" if disturbed else "")
        + (", until the terminal set is reached." if problem.terminal else ".")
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
    if runs:
        opening = _if_true("runs") + "at" if "trajectory" in on_trust else "At"
        sentences.append(
            f"{opening} the same confidence, at most {at_most(runs.clopper_pearson)} of "
            f"{runs.distribution} break a constraint."
        )
    else:
        sentences.append("That is about single steps, and does not imply that runs stay safe.")
    return " ".join(sentences)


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
