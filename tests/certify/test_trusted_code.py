"""The list of what `check` rests on, in docs/soundness.md, is what `check` imports."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[2]
PACKAGES = ("systems", "proofs", "learners", "certify")

# Imports inside methods that `check` never calls. The last test confirms that it does not.
NEVER_RUN = [("certify.results.result", "certify.report.page")]
ONLY_IF_STATISTICAL = [("certify.checker", "certify.sampling.retesting")]
ONLY_IF_LOOKAHEAD = [("certify.checker", "certify.runtime.lookahead.checking")]


def listed():
    """The files listed for every certificate, and those added for the two other kinds."""
    page = (ROOT / "docs/soundness.md").read_text(encoding="utf-8")
    section = page.partition("\n## What must be right\n")[2].partition("\n## ")[0]
    always, statistical, lookahead = set(), set(), set()
    for part in section.split("\n### "):
        files = statistical if part.startswith("For a statistical") else always
        files = lookahead if part.startswith("For a lookahead") else files
        for folder, names in re.findall(r"^\| `([\w/]+)/` \|([^|]*)\|", part, re.M):
            files |= {f"{folder}/{name}.py" for name in re.findall(r"`(\w+)`", names)}
    return always, statistical, lookahead


def files_of(modules):
    """Their source files, but for those that hold nothing but a docstring."""
    found = set()
    for module in modules:
        path = ROOT / module.replace(".", "/")
        path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
        if not all(isinstance(each, ast.Expr) for each in ast.parse(path.read_bytes()).body):
            found.add(path.relative_to(ROOT).as_posix())
    return found


@pytest.fixture(scope="module")
def imports():
    return grimp.build_graph(*PACKAGES, exclude_type_checking_imports=True, cache_dir=None)


def reachable(imports, skipped):
    """All that the checker can import, inside functions too, with the packages that hold it."""
    found = set()
    waiting = ["certify.checker"]
    while waiting:
        if (module := waiting.pop()) and module not in found:
            found.add(module)
            imported = imports.find_modules_directly_imported_by(module)
            waiting += [each for each in imported if (module, each) not in skipped]
            waiting.append(module.rpartition(".")[0])
    return files_of(found)


def test_the_list_is_what_the_checker_can_import(imports):
    always, statistical, lookahead = listed()
    assert always == reachable(imports, NEVER_RUN + ONLY_IF_STATISTICAL + ONLY_IF_LOOKAHEAD)
    assert statistical == reachable(imports, NEVER_RUN + ONLY_IF_LOOKAHEAD) - always
    assert lookahead == reachable(imports, NEVER_RUN + ONLY_IF_STATISTICAL) - always


CHECK_ALL = """
import json, sys, certify

certificates = [certify.Certificate.load(path) for path in sys.argv[1:]]
for status, has_plans in (("proved", False), ("statistical", False), ("proved", True)):
    chosen = [c for c in certificates if (c.status, bool(c.lookahead)) == (status, has_plans)]
    checked = [certify.check(each).status for each in chosen]
    assert set(checked) == {status}
    print(json.dumps(list(sys.modules)))
"""


def test_checking_the_stored_certificates_loads_nothing_else():
    stored = sorted((ROOT / "tests/frozen").glob("*.sacbf"))
    output = subprocess.check_output([sys.executable, "-c", CHECK_ALL, *stored], cwd=ROOT)
    always, statistical, lookahead = listed()
    lists = always, always | statistical, always | statistical | lookahead
    for line, allowed in zip(output.splitlines(), lists, strict=True):
        loaded = set(json.loads(line))
        own = files_of(name for name in loaded if name.split(".")[0] in PACKAGES)
        assert {"proofs/replay.py"} < own <= allowed
        assert not loaded & {"torch", "onnx", "cvxpy", "matplotlib"}
