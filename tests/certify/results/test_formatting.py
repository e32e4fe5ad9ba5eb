import html
import re

import numpy as np

import certify
from certify.cli.summary import summarise
from certify.results.formatting import exact_point
from tests.certify.runtime.builders import DIRECT, problem


def test_a_printed_point_reads_back_exactly():
    assert exact_point({"p": 1.0, "v": -0.0, "a": np.float64(0.25)}) == "p = 1, v = 0, a = 0.25"
    rng = np.random.default_rng(0)
    for value in rng.normal(size=200) * 10.0 ** rng.integers(-30, 30, 200):
        assert float(exact_point({"x": value}).removeprefix("x = ")) == value


def test_a_counterexample_is_still_one_wherever_it_is_printed(tmp_path):
    """The range is a billionth of its own position, and only its top is unsafe."""
    narrow = problem(
        states={"x": [5000.000002, 5000.000007]},
        dynamics={"x": "5000.000004 + 1e-7*u"},
        constraints={"safe": ["x <= 5000.00000699"]},
        barrier={"state": "-1", "state_action": "-1"},
    )
    result = certify.certify(narrow, workers=1, **DIRECT)
    texts = [result.message, summarise(result)]
    for name in ("report.md", "report.xml", "report.html"):
        certify.write_report(result, tmp_path / name)
        texts.append(html.unescape((tmp_path / name).read_text(encoding="utf-8")))
    for text in texts:
        printed = [float(each) for each in re.findall(r"state\s+x\s+=\s+(\d+(?:\.\d+)?)", text)]
        assert printed
        assert all(5000.00000699 < value <= 5000.000007 for value in printed)
