"""Markdown and JUnit XML, as other programs read them."""

from dataclasses import replace
from xml.etree import ElementTree

import pytest
from markdown_it import MarkdownIt

from tests.certify.report import cases
from tests.certify.report.pages import Page, written


def rendered(result):
    return Page(MarkdownIt().enable(["table", "strikethrough"]).render(written(result, ".md")))


def suite(source, **options):
    return ElementTree.fromstring(written(source, ".xml", **options).encode()).find("testsuite")


def test_markdown_keeps_a_name_as_text():
    page = rendered(cases.sliced())
    assert cases.HOSTILE_AS_SHOWN in page.text
    assert not {"script", "img", "a", "em"} & set(page.tags)
    assert page.tags.count("h1") == 1


def test_markdown_keeps_a_note_as_text():
    result = cases.refuted()
    findings = tuple(replace(each, note=cases.HOSTILE) for each in result.findings)
    page = rendered(replace(result, findings=findings, message=cases.HOSTILE))
    assert page.text.count(cases.HOSTILE_AS_SHOWN) == 1 + len(findings)
    assert page.tags.count("td") == rendered(result).tags.count("td")


def test_junit_keeps_a_name_as_text():
    assert suite(cases.sliced()).get("name") == cases.HOSTILE_AS_SHOWN


@pytest.mark.parametrize(
    ("make", "faults"),
    [
        (cases.proved, {}),
        (cases.statistical, {}),
        (cases.refuted, {"verdict": "failure", "invariant": "failure"}),
        (cases.unknown, {"verdict": "error", "invariant": "error"}),
    ],
)
def test_junit_fails_a_build_unless_there_is_a_certificate(make, faults):
    tests = suite(make())
    outcomes = {case.get("name"): case[0].tag for case in tests.iter("testcase")}
    assert faults.items() <= outcomes.items()
    assert (set(outcomes.values()) == {"system-out"}) == (not faults)
    assert int(tests.get("tests")) == len(outcomes) == 1 + len(make().findings)
    for total, tag in (("failures", "failure"), ("errors", "error")):
        assert int(tests.get(total)) == list(outcomes.values()).count(tag)


def test_junit_names_what_is_only_tested():
    names = [case.get("name") for case in suite(cases.statistical()).iter("testcase")]
    assert "verdict (statistical, not a proof)" in names
    assert "invariant (statistical, not a proof)" in names
    assert "contained" in names


def test_junit_passes_nothing_that_is_unchecked():
    tests = suite(cases.forged(), check=False)
    assert tests.get("skipped") == tests.get("tests")
