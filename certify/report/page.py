"""The HTML report: one file, which loads nothing else."""

import base64
import hashlib
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from certify.report import claims
from certify.report.numbers import numbers
from certify.report.obligations import MARGIN_NOTE, notation, rows
from certify.report.pictures.chart import HEIGHT, WIDTH, Figure
from certify.report.provenance import certificate_hash, command, provenance
from certify.report.statement import network_notes, statement
from certify.report.subject import Subject
from certify.report.text import CODE, span, visible
from certify.results.result import Result
from systems.dynamics.step import Step
from systems.dynamics.transitions import Transitions


def page(subject: Subject, plant: Step | None = None, log: Transitions | None = None) -> str:
    from certify.report.pictures.gallery import gallery

    result = subject.result
    script = _asset("slices.js")
    pictures = gallery(subject, plant, log)
    figures = [each for part in pictures.values() for each in part if isinstance(each, Figure)]
    return _render(
        "report.html.jinja",
        subject,
        headroom=_headroom(subject),
        pictures=pictures,
        alarms=[figure.alarm for figure in figures if figure.alarm],
        statement=statement(result.problem),
        provenance=provenance(subject),
        certificate_hash=certificate_hash(subject),
        command=command(subject),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def notebook(result: Result) -> str:
    """Return HTML for a notebook's cell. It has no pictures and runs no check, so it is quick."""
    return _render("notebook.html.jinja", Subject(result), notes=network_notes(result.problem))


def _render(template: str, subject: Subject, **values: Any) -> str:
    return (
        _environment()
        .get_template(template)
        .render(
            subject=subject,
            tone="failed-check" if subject.failed_check else subject.status,
            verdict=claims.verdict(subject),
            assumptions=claims.assumptions(subject.result),
            exclusions=claims.exclusions(subject.result),
            notation=notation(subject.result),
            rows=rows(subject),
            numbers=numbers(subject),
            style=_asset("report.css"),
            **values,
        )
    )


def _headroom(subject: Subject) -> str:
    certificate = subject.result.certificate
    if certificate is None or subject.unchecked or certificate.terms.epsilon is None:
        return ""
    from certify.report.headroom import headroom

    terms = certificate.terms
    start = np.array(certificate.safe_state)
    try:
        return headroom(certificate.problem, terms.rule, terms.epsilon or 0.0, start)
    except Exception as error:  # A failure here must not keep the verdict from being shown.
        return f"This could not be estimated ({type(error).__name__}: {error})."


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("certify.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: visible(value) if type(value) is str else value,
    )
    environment.filters["prose"] = _prose
    environment.globals |= {
        "WIDTH": WIDTH,
        "HEIGHT": HEIGHT,
        "MARGIN_NOTE": MARGIN_NOTE,
        "span": span,
    }
    return environment


def _prose(text: str) -> Markup:
    """Escape a sentence, and set the names of obligations and options in it as code."""
    parts = enumerate(CODE.split(visible(text)))
    return Markup().join(Markup("<code>%s</code>") % part if i % 2 else part for i, part in parts)


def _asset(name: str) -> Markup:
    return Markup((resources.files("certify.report") / "templates" / name).read_text("utf-8"))
