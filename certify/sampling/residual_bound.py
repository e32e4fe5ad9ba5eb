"""The finding `residual`: how often a fitted model misses the plant, from stored counts."""

from certify.results import distributions
from certify.results.findings import Finding, Statistics
from certify.results.formatting import at_most
from proofs.confidence import clopper_pearson, hoeffding, samples_needed
from systems.problems.problem import Problem

# The largest bound that is accepted if the user names none, as a probability for one episode.
DEFAULT_RATE = 0.1


def residual_finding(problem: Problem, confidence: float, rate: float | None = None) -> Finding:
    """The finding is `statistical` if its bound is at most `rate`, and otherwise `unknown`.

    It is the only bound of its certificate, so it takes all of 1 − `confidence`.
    """
    table = problem.document.fitted
    assert table is not None
    delta = 1 - confidence
    rate = rate or DEFAULT_RATE
    statistics = None
    note = f"no held-out {table.unit} lies where the model was fitted"
    if table.samples:
        counts = (table.violations, table.samples, delta)
        statistics = Statistics(
            samples=table.samples,
            violations=table.violations,
            delta=delta,
            hoeffding=hoeffding(*counts),
            clopper_pearson=clopper_pearson(*counts),
            distribution=distributions.LOGGED[table.unit],
            confidence=confidence,
        )
        if statistics.clopper_pearson <= rate:
            return Finding("residual", "statistical", "sampling", statistics=statistics)
        note = (
            f"the residual left its box in {table.violations:,} of {table.samples:,} held-out "
            f"{table.unit}s, which bounds the rate only by {at_most(statistics.clopper_pearson)}"
        )
    note += (
        f". A rate of {rate:g} (--max-violation-rate) needs {samples_needed(rate, delta):,} "
        f"held-out {table.unit}s without a violation, and more with some"
    )
    return Finding("residual", "unknown", "sampling", statistics=statistics, note=note)
