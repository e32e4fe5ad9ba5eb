"""What a certificate guarantees, in plain words."""

from certify.results.certificate import Certificate
from certify.results.formatting import at_most
from certify.theory.thresholds import RULE_NAMES


def guarantee(certificate: Certificate) -> str:
    if certificate.status == "statistical":
        return _statistical(certificate)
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


def _statistical(certificate: Certificate) -> str:
    tested = {each.name: each.statistics for each in certificate.findings if each.statistics}
    if not tested:
        return "Not a proof, and no sample backs it."
    confidence = f"{100 * min(each.confidence for each in tested.values()):.12g}%"
    runs = tested.pop("trajectory", None)
    sentences = ["Not a proof."]
    if tested:
        name, worst = max(tested.items(), key=lambda item: item[1].clopper_pearson)
        seen = sum(each.violations for each in tested.values())
        sentences.append(
            f"With {confidence} confidence, each sampled obligation fails with a probability of at "
            f"most {at_most(worst.clopper_pearson)}, for one draw of {worst.distribution} "
            f"(`{name}`: {worst.samples:,} samples; {seen or 'no'} violations seen in all)."
        )
    if runs:
        sentences.append(
            f"At the same confidence, at most {at_most(runs.clopper_pearson)} of "
            f"{runs.distribution} break a constraint."
        )
    else:
        sentences.append("That is about single steps, and does not imply that runs stay safe.")
    return " ".join(sentences)
