"""The figures of a result, such as ε, κ and the level, and how far each can be relied on."""

import math
from typing import NamedTuple

from certify.report import lookahead
from certify.report.obligations import state_symbol
from certify.report.subject import Subject
from certify.report.text import percent
from certify.results.formatting import at_least, number
from certify.results.noise import noise_in_words
from certify.results.result import Result
from certify.theory.thresholds import RULE_NAMES, Terms


class Fact(NamedTuple):
    """One row of a table of facts."""

    label: str
    value: str
    meaning: str = ""


def numbers(subject: Subject) -> list[Fact]:
    result = subject.result
    terms = result.terms
    if terms is None:
        return []
    if lookahead.is_lookahead(result):
        found = [Fact(*each) for each in lookahead.entries(result)]
    elif terms.epsilon is None:
        found = _direct(terms, state_symbol(result.problem))
    else:
        found = _theorem(subject, terms, terms.epsilon)
    if result.slack is not None:
        meaning = (
            "The margins of `feasible` and `invariant`, added. An estimate from a search of "
            "points, never proved."
        )
        if terms.rule == "theorem2":
            meaning += " Unlike ε, it stays the same if q and Q are shifted."
        found.append(Fact("slack", f"≈ {number(result.slack, 3)}", meaning))
    noise = noise_in_words(result.problem)
    for name, (deviations, box) in noise.items():
        meaning = f"The residual box, in the state's own unit. Estimated noise: {deviations}."
        found.append(Fact(f"residual of {name}", box, meaning))
    return found + _volume(result) + _integration(result)


def _direct(terms: Terms, x: str) -> list[Fact]:
    return [
        Fact("rule", "direct", "The level and κ are examined as they stand, so there is no ε."),
        Fact("level", number(terms.level), f"The safe set S is where q({x}) ≤ level."),
        Fact("κ", number(terms.kappa), f"The filter admits the inputs with Q({x}, u) ≤ κ."),
    ]


def _theorem(subject: Subject, terms: Terms, epsilon: float) -> list[Fact]:
    result = subject.result
    x = state_symbol(result.problem)
    beta = (result.problem.barrier and result.problem.barrier.beta) or 0.0
    level = "2βε/(1 − β)" if terms.rule == "theorem1" else "2ε/(1 − β)"
    kind = "q is a known control barrier function." if terms.rule == "theorem1" else ""
    return [
        Fact("rule", RULE_NAMES[terms.rule], f"With the rate β = {number(beta)}. {kind}".strip()),
        Fact(
            "ε" if result.certificate else "ε tried",
            number(epsilon),
            "The learning error that is allowed for. Its size alone says little, since it scales "
            "with q and Q.",
        ),
        *_epsilon_range(subject, epsilon),
        *_sampled_epsilon(result),
        Fact(
            "κ",
            number(terms.kappa),
            f"ε(1 + β)/(1 − β). The filter admits inputs with Q({x}, u) ≤ κ.",
        ),
        Fact("level", number(terms.level), f"{level}. The safe set S is where q({x}) ≤ level."),
        Fact(
            "tightening",
            number(terms.level),
            "Equals the level. S meets the constraints if h + tightening ≤ q, but `contained` "
            "asks only for what safety needs: h ≤ 0 on S.",
        ),
    ]


def _epsilon_range(subject: Subject, epsilon: float) -> list[Fact]:
    lower = subject.result.epsilon_lower
    if lower is None or not math.isfinite(lower):
        return []
    meaning = f"Every ε below {at_least(lower)} is ruled out."
    if subject.result.origin != "certified":
        meaning = f"The certificate says, unchecked: “{meaning}”"
    if lower <= 0:
        meaning = "No small ε is ruled out."
    if subject.status == "proved":
        value = f"{at_least(lower)} to {number(epsilon)}"
        return [Fact("least valid ε", value, f"The upper end is proved. {meaning}")]
    return [Fact("lower bound on ε", at_least(lower), meaning)]


def _sampled_epsilon(result: Result) -> list[Fact]:
    if (sampled := result.sampled_epsilon) is None:
        return []
    meaning = (
        "No part of the proof. It was chosen on one sample and padded by 10%, and then "
        f"{sampled.test}. That is about single uniform points, and does not imply invariance."
    )
    if sampled.epsilon < (result.epsilon_lower or 0.0):
        meaning += " It is below the lower bound, so it is not valid: the samples missed the worst."
    return [Fact("ε from samples", f"≈ {number(sampled.epsilon, 3)}", meaning)]


def _volume(result: Result) -> list[Fact]:
    share = result.safe_fraction
    if share is None:
        return []
    meaning = "The volume of S over that of the constraint set in the domain, from a sample."
    if result.problem.has_measurement_error:
        meaning += " S is a set of readings, and the constraint set is one of true states."
    label = "safe set" if result.certificate else "set tried"
    if share == 0:
        return [Fact(label, "≈ 0%", f"{meaning} No point of the sample fell in S.")]
    return [Fact(label, f"≈ {percent(share)}", meaning)]


def _integration(result: Result) -> list[Fact]:
    if result.certificate is None or (scheme := result.certificate.scheme) is None:
        return []
    if result.status == "proved":
        meaning = (
            "How one step of the differential equations is enclosed: by an interval Taylor series "
            "with a bound on its remainder. The proof is about the exact solution."
        )
    else:
        meaning = "The Taylor series by which each sampled step was integrated."
    return [Fact("integration", str(scheme), meaning)]
