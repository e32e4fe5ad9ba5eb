"""A summary in GitHub's Markdown, for a pull request or a CI job's page."""

import re
from collections.abc import Iterable, Sequence

from certify.report import claims
from certify.report.numbers import numbers
from certify.report.obligations import MARGIN_NOTE, notation, rows
from certify.report.provenance import command, provenance
from certify.report.statement import network_notes
from certify.report.subject import Subject
from certify.report.text import CODE, visible

# These characters would become markup, a link or an emoji. An underscore inside a word would not.
_SPECIAL = re.compile(
    r"[\\`*\[\]|&~$#@]|<(?![= ])|(?<![^\W_])_|_(?![^\W_])|:(?![ \d])|(?<=www)\.", re.IGNORECASE
)


def markdown(subject: Subject) -> str:
    result = subject.result
    verdict = claims.verdict(subject)
    table = rows(subject)
    blocks = [
        f"# {verdict.title}: {_plain(result.problem.name)}",
        f"**{_prose(verdict.statement)}**",
        _prose(f"{verdict.detail} {verdict.basis}".strip()),
        _list("Assumed", claims.assumptions(result)),
        _list("Not covered", claims.exclusions(result)),
        "## Obligations",
        _table(
            ("obligation", "verdict", "method", "margin", "cost"),
            ((row.name, row.verdict, row.method, row.margin, row.cost) for row in table),
        ),
        _list("", [f"`{row.name}`: {row.evidence}" for row in table if row.evidence]),
        MARGIN_NOTE,
        f"What each obligation states is given below. {_prose(notation(result))}",
        _list("", [f"`{row.name}`: {row.formula or row.meaning}" for row in table]),
        "## Numbers" if result.terms else "",
        _table(("", "value", "meaning"), numbers(subject)) if result.terms else "",
        _list("Networks", network_notes(result.problem)),
        _list("Provenance", [f"{each.label}: {each.value}" for each in provenance(subject)]),
        "To get this verdict again:",
        f"    {visible(command(subject))}",
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _plain(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", visible(text))


def _prose(text: str) -> str:
    parts = enumerate(CODE.split(text))
    return "".join(f"`{part}`" if index % 2 else _plain(part) for index, part in parts)


def _list(heading: str, items: Sequence[str]) -> str:
    lines = "\n".join(f"- {_prose(item)}" for item in items)
    return f"## {heading}\n\n{lines}" if heading and items else lines


def _table(heads: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    lines = [heads, ["---"] * len(heads), *([_prose(cell) for cell in row] for row in body)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
