"""Write a report, and read it back as a reader sees it."""

import tempfile
from html.parser import HTMLParser
from pathlib import Path

import certify


def written(source, suffix=".html", **options):
    with tempfile.TemporaryDirectory() as folder:
        certify.write_report(source, path := Path(folder, f"report{suffix}"), **options)
        return path.read_text("utf-8")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.classes, self._pieces = [], set(), []
        self.feed(html)
        self.text = " ".join("".join(self._pieces).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.classes.update((dict(attrs).get("class") or "").split())

    def handle_data(self, data):
        if self.cdata_elem not in ("style", "script"):
            self._pieces.append(data)


def read(source, **options):
    return Page(written(source, **options))
