"""The head of a report: the verdict, what it assumes, and what it leaves out."""

from typing import NamedTuple

from certify.report import fitted, lookahead
from certify.report.obligations import is_only_sufficient, meaning
from certify.report.subject import Subject
from certify.report.text import span
from certify.results.formatting import number
from certify.results.guarantee_text import guarantee
from certify.results.result import Result
from systems.box import Box
from systems.dynamics.periodic import MAX_TURNS
from systems.problems.problem import Problem


class Headline(NamedTuple):
    """The verdict, in the words that open a report."""

    title: str
    statement: str  # What is guaranteed.
    detail: str
    basis: str  # Where the verdict comes from: this run, a check, or the stored file.


def verdict(subject: Subject) -> Headline:
    result = subject.result
    certificate = result.certificate
    if certificate is None:
        return _failure(subject)
    if subject.unchecked:
        return Headline(
            "Not checked",
            "This report establishes nothing: it repeats what the certificate says of itself.",
            f"The certificate claims: “{certificate.guarantee}”",
            "Run `sacbf check` on it before you rely on it.",
        )
    title = "Statistical: not a proof"
    if result.status == "proved":
        title = "Proved, if the plant obeys a stated bound" if certificate.samples else "Proved"
    basis = "This is the verdict of the run that made the certificate."
    if subject.checked:
        basis = "The certificate passed `sacbf check`, which trusts none of its stored verdicts."
        if result.status == "statistical":
            basis = "The certificate passed `sacbf check`. That does not make it a proof."
        basis += " Its names, notes and provenance are the file's own, and are not checked."
    statement = guarantee(certificate, result.findings, result.on_trust)
    return Headline(title, statement, result.message.replace(statement, "", 1).strip(), basis)


def _failure(subject: Subject) -> Headline:
    result = subject.result
    if subject.failed_check:
        statement = "Nothing is guaranteed: the certificate does not establish what it claims."
        return Headline("Check failed", statement, result.message, "")
    name = result.failed or ""
    basis = "No certificate was issued."
    claim = meaning(result.problem, name) or "the barrier is valid"
    if result.status == "unknown":
        statement = f"Nothing is guaranteed: it was not shown that {claim}."
        basis += " The barrier may be valid, or it may not."
        return Headline("Unknown", statement, result.message, basis)
    statement = f"Nothing is guaranteed: it is false that {claim}."
    if is_only_sufficient(result, name):
        statement = "Nothing is guaranteed. "
        statement += f"To show that {claim}, the rule needs a condition that is false."
        basis += " The condition is sufficient, not necessary: a safe filter can fail it."
    return Headline("Refuted", statement, result.message, basis)


def assumptions(result: Result) -> list[str]:
    """List what a reviewer must confirm of the real system. This needs a certificate."""
    problem = result.problem
    if result.certificate is None:
        return []
    measured = problem.as_measured
    found = [
        _plant(result),
        *_parameters(problem),
        _disturbance(problem),
        *_periods(problem),
        f"The constraints{' on the true state' * measured.has_measurement_error} say all that "
        f"safety needs: {'; '.join(problem.document.constraints.safe)}.",
        *_readings(measured),
        "The filter's input is applied unchanged and without delay, anywhere within its limits: "
        f"{_ranges(problem.inputs)}.",
        *_sampling(problem),
        "The filter is sacbf's own, loaded from this certificate and computing in float64.",
    ]
    if result.certificate.lookahead:
        found += lookahead.assumptions(problem)
    if tested := [each.statistics for each in result.findings if each.statistics]:
        sources = "; ".join(dict.fromkeys(each.distribution.rstrip(",") for each in tested))
        found.insert(0, f"Each probability is for one independent draw of: {sources}.")
    if result.on_trust:
        names = ", ".join(result.on_trust)
        found.append(f"The file's counts and distributions are true, for: {names}.")
    if not problem.has_equations and problem.independent_rows:
        found.append("The rows of a log without episodes are independent, as the problem declares.")
    return found


def _plant(result: Result) -> str:
    problem = result.problem
    if problem.fitted is not None:
        return fitted.PLANT
    if samples := result.certificate and result.certificate.samples:
        source = "log" if samples.logged else "simulator"
        region = "the whole domain"
        if problem.has_measurement_error:
            region += ", widened by the sensor error,"
        seams = ", and across the ends of each periodic state's range" if problem.periods else ""
        return (
            f"The plant obeys the Jacobian bound stated in the problem, over {region} and all "
            f"inputs{seams}. No data can prove that, and if it is wrong the proof is void. "
            f"The {len(samples.table):,} samples kept from the {source} are steps of the plant."
        )
    if not problem.has_equations:
        return "The simulator or log that was tested behaves as the real plant does."
    if problem.derivatives is None:
        stated = "The plant follows the equations in the problem, in discrete time."
    else:
        stated = "The plant follows the differential equations in the problem."
    if problem.derivatives is not None or problem.has_measurement_error:
        stated += " They also hold just outside the domain, wherever the true state may go."
    return stated


def _parameters(problem: Problem) -> list[str]:
    if not len(problem.parameters):
        return []
    return [
        "Each parameter is constant within a step, though it may change at every sample. "
        f"Their ranges are: {_ranges(problem.parameters)}."
    ]


def _disturbance(problem: Problem) -> str:
    if problem.fitted is not None:
        return f"At each step, the residual is within: {_ranges(problem.disturbance)}."
    if ranges := _ranges(problem.disturbance, skip_zero=True):
        return f"At each step, the disturbance added to the next state is within: {ranges}."
    return (
        f"No disturbance acts on the plant{', beyond its parameters' * bool(problem.parameters)}."
    )


def _periods(problem: Problem) -> list[str]:
    return [
        f"The state {period.name} is periodic: values that differ by {number(period.length, 9)} "
        f"are the same. The filter is given it within {MAX_TURNS:,} periods of its range."
        for period in problem.periods
    ]


def _readings(problem: Problem) -> list[str]:
    if not problem.has_measurement_error:
        return [
            "The run starts in the safe set, and the filter is given the exact state at every step."
        ]
    measurement = problem.measurement
    exact = ~((measurement.low != 0) | (measurement.high != 0))
    others = " The other states are read without error." if exact.any() else ""
    return [
        "The filter is given a reading, which is the true state plus a sensor error within: "
        f"{_ranges(measurement, skip_zero=True)}.{others}",
        "The first reading is in the safe set. It is not enough that the true state is.",
    ]


def _sampling(problem: Problem) -> list[str]:
    if problem.sample_time is None:
        return []
    return [
        f"The filter runs at the fixed sample time {number(problem.sample_time, 9)}, and each "
        "input is held until the next sample."
    ]


def exclusions(result: Result) -> list[str]:
    """List what a reader might take the certificate to cover, although it does not."""
    if result.certificate is None:
        return []
    problem = result.problem.as_measured
    found = _statistical_exclusions(result) if result.status == "statistical" else []
    found += _terminal(problem)
    if problem.has_measurement_error:
        found.append("A first reading outside the safe set, even if the true state is safe.")
        sensor_error = "Sensor error beyond the stated ranges."
    else:
        found.append("States outside the safe set, even those that meet the constraints.")
        sensor_error = "Sensor error, since none is stated under [measurement]."
    return [
        *found,
        *_within_step(problem),
        f"{sensor_error} A disturbance does not cover sensor error.",
        "Delay that the plant's model does not include.",
        "Faults and model error that move the next state by more than the stated "
        f"disturbance{' and parameters allow' * bool(problem.parameters)}.",
        "Reaching a goal, stability, comfort, and how long the filter takes.",
    ]


def _within_step(problem: Problem) -> list[str]:
    if not problem.has_equations:
        return ["What the plant does between two steps, which a simulator or a log does not show."]
    if problem.derivatives is None:
        return ["What the plant does between two steps."]
    found = ["A sample that comes early or late."]
    if len(problem.parameters):
        found.append("A parameter that changes within a step.")
    if problem.has_disturbance:
        found.append("The effect of a disturbance between samples. It is added at the next sample.")
    return found


def _statistical_exclusions(result: Result) -> list[str]:
    tested = {each.name: each.statistics for each in result.findings if each.statistics}
    confidence = number(100 * min((each.confidence for each in tested.values()), default=0), 12)
    unlucky = f"An unlucky sample. The bounds hold together with {confidence}% confidence."
    if result.problem.fitted is not None:
        return [*fitted.EXCLUSIONS, unlucky]
    return [
        "Rare violations. A small region where the barrier fails can escape every sample.",
        "Runs with another policy, other starts or a longer horizon than those tested."
        if "trajectory" in tested
        else "Whole runs. The filter picks inputs at the edge of what it admits, which is not how "
        "the samples were drawn, and small risks add up over many steps.",
        unlucky,
    ]


def _terminal(problem: Problem) -> list[str]:
    if problem.terminal is None:
        return []
    where = "; ".join(problem.document.constraints.terminal)
    surely = (
        " It counts as reached when every true state that the reading allows is in it."
        if problem.has_measurement_error
        else ""
    )
    return [f"Every step after the terminal set is reached: {where}.{surely}"]


def _ranges(box: Box, *, skip_zero: bool = False) -> str:
    ranges = zip(box.names, box.low, box.high, strict=True)
    return "; ".join(
        f"{name} {'=' if low == high else 'from'} {span(low, high)}"
        for name, low, high in ranges
        if low or high or not skip_zero
    )
