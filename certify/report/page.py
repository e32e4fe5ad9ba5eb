"""The HTML report."""

from html import escape

from certify.report.markdown import markdown
from certify.report.subject import Subject


def page(subject: Subject) -> str:
    return f'<!doctype html><meta charset="utf-8"><pre>{escape(markdown(subject))}</pre>'
