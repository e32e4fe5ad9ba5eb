"""The manual's snippets run, its links lead somewhere, and it covers the public names."""

import importlib
import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

from certify.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
PUBLIC = ("certify", "certify.gym", "certify.simulation", "certify.testing", "proofs")


def blocks(page):
    return re.findall(r"^```(.*?)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(kind.startswith("python") for kind, _ in blocks(page))],
    ids=lambda page: page.name,
)
def test_the_python_snippets_run(page, tmp_path, monkeypatch, capsys):
    """A block of kind `output` holds what the snippet before it prints."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "snippet"}
    printed = None
    for kind, text in blocks(page):
        if kind.startswith("python"):
            code = compile(text, str(page), "exec")
            if "slow" not in kind:
                exec(code, names)
                printed = capsys.readouterr().out
        elif kind == "output":
            assert printed == text


def test_the_commands_in_the_manual_exist_and_every_option_is_described():
    commands = typer.main.get_command(app).commands
    options = {
        name: {flag for each in command.params for flag in each.secondary_opts or each.opts}
        for name, command in commands.items()
    }
    shells = [text for page in PAGES for kind, text in blocks(page) if kind == "sh"]
    calls = [
        shlex.split(line, comments=True)
        for text in shells
        for line in text.replace("\\\n", "").splitlines()
    ]
    calls = [call for call in calls if call[:1] == ["sacbf"]]
    assert len(calls) > 10
    for _, name, *words in calls:
        assert {word for word in words if word.startswith("--")} <= options[name], words
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert commands.keys() - set(re.findall(r"(?<=sacbf )[\w-]+", manual)) == set()
    flags = {flag for each in options.values() for flag in each if flag.startswith("--")}
    assert flags - flags_in(manual) == set()


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--\w[\w-]*", text))


def test_a_flag_is_not_described_by_a_longer_one():
    text = "`--confidence P`, --no-falsify, and [a link](page.md#a--c)"
    assert flags_in(text) == {"--confidence", "--no-falsify"}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@EACH_PAGE
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_every_page_is_in_the_table_of_contents():
    """The section "Manual" of the README is also the navigation of the site."""
    contents = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    listed = {ROOT / path for path in re.findall(r"\]\(([^)#]+)", contents)}
    assert set((ROOT / "docs").rglob("*.md")) - listed == set()


@pytest.mark.parametrize("package", PUBLIC)
def test_every_public_name_exists_and_is_documented(package):
    module, manual = importlib.import_module(package), (ROOT / "docs/api.md").read_text("utf-8")
    for name in module.__all__:
        assert callable(getattr(module, name))
        assert re.search(rf"`(certify\.)?{name}[`(]", manual), name
