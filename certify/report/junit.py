"""JUnit XML: one test case for the verdict, and one for each obligation."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from certify.report import claims
from certify.report.numbers import numbers
from certify.report.obligations import rows
from certify.report.provenance import provenance
from certify.report.statement import network_notes
from certify.report.subject import Subject
from certify.report.text import visible

# An undecided obligation must fail a build, and an unchecked one must not count as passed.
_OUTCOMES = {"refuted": "failure", "unknown": "error", "unchecked": "skipped"}
_TOTALS = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}


def junit(subject: Subject) -> str:
    verdict = claims.verdict(subject)
    table = rows(subject)
    root = Element("testsuites", name="sacbf")
    suite = SubElement(root, "testsuite", name=visible(subject.result.problem.name))
    properties = SubElement(suite, "properties")
    SubElement(properties, "property", name="status", value=subject.status)
    for entry in (*numbers(subject), *provenance(subject)):
        SubElement(properties, "property", name=visible(entry.label), value=visible(entry.value))
    lists = {
        "assumed": claims.assumptions(subject.result),
        "not covered": claims.exclusions(subject.result),
        "network note": network_notes(subject.result.problem),
    }
    for label, items in lists.items():
        for index, item in enumerate(items, start=1):
            SubElement(properties, "property", name=f"{label} {index}", value=visible(item))
    _case(suite, "verdict", subject.status, f"{verdict.statement} {verdict.detail}", 0.0)
    for row in table:
        formula = row.formula and f" ({row.formula})"
        text = f"That {row.meaning}{formula}: {row.verdict}, by {row.method}. {row.evidence}"
        _case(suite, row.name, row.status, text, row.seconds)
    for total, tag in _TOTALS.items():
        suite.set(total, str(len(list(suite.iter(tag)))))
    suite.set("time", f"{sum(row.seconds for row in table):.3f}")
    root.attrib |= {key: suite.attrib[key] for key in ("tests", "failures", "errors", "time")}
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'


def _case(suite: Element, name: str, status: str, text: str, seconds: float) -> None:
    # Most viewers show only the name of a case that passes.
    name += " (statistical, not a proof)" if status == "statistical" else ""
    group = f"sacbf.{suite.get('name')}"
    text = visible(text.strip())
    case = SubElement(suite, "testcase", classname=group, name=visible(name), time=f"{seconds:.3f}")
    if status in ("proved", "statistical"):
        SubElement(case, "system-out").text = text
    else:
        SubElement(case, _OUTCOMES[status], message=text).text = text
