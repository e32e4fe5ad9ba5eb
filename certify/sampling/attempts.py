"""The confidence of a statistical result that was picked from several attempts."""

from dataclasses import replace

from certify.results.result import Result


def with_overall_confidence(result: Result, confidence: float) -> Result:
    """Make `result` quote the confidence of all attempts together, in place of its own.

    Each attempt is made with a share of the risk 1 − `confidence`. Which attempt is reported
    depends on their outcomes, so only the union bound over all of them holds for it.
    """
    findings = tuple(
        replace(each, statistics=replace(each.statistics, confidence=confidence))
        if each.statistics
        else each
        for each in result.findings
    )
    if result.certificate is None:
        return replace(result, findings=findings)
    certificate = replace(result.certificate, findings=findings)
    message = result.message.replace(result.certificate.guarantee, certificate.guarantee, 1)
    return replace(result, findings=findings, certificate=certificate, message=message)
