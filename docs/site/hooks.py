"""MkDocs hooks that lay the site out like the repository, so that one link works in both.

The README is the front page, and the order of its section "Manual" is the navigation. A page that
the section does not link to is left out of the navigation, which fails the strict build.
"""

import re
from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
PUBLIC_PACKAGES = ("certify", "certify.simulation", "certify.gym", "certify.testing", "proofs")
REFERENCE = "docs/reference.md"


def on_config(config):
    manual = (ROOT / "README.md").read_text(encoding="utf-8").partition("\n## Manual\n")[2]
    pages = []
    folders = {}
    for page in dict.fromkeys(re.findall(r"\]\((docs/[^)#]+\.md)", manual)):
        folder = Path(page).parent.name
        if folder == "docs":
            pages.append(page)
        else:
            folders.setdefault(folder.capitalize(), []).append(page)
    sections = [{title: members} for title, members in folders.items()]
    config.nav = [{"Overview": "README.md"}, *pages, REFERENCE, "CONTRIBUTING.md", *sections]


def on_files(files, config):
    pages = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").rglob("*.md")]
    paths = {*pages, *(path for page in pages for path in _linked_files(page))}
    own = [
        File(str(path.relative_to(ROOT)), str(ROOT), config.site_dir, config.use_directory_urls)
        for path in sorted(paths)
    ]
    of_theme = [file for file in files if file.src_dir != config.docs_dir]
    return Files([*of_theme, *own, File.generated(config, REFERENCE, content=_reference())])


def _linked_files(page):
    """The files of the repository that a page links to, such as pictures and problem files."""
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        path = (page.parent / target).resolve()
        if path.is_file() and path.is_relative_to(ROOT):
            yield path


def _reference():
    """A page with the signature and the docstring of every public name."""
    introduction = (
        "# API reference\n\nThis page is generated from the source. "
        "[The Python interface](api.md) says which names stay in later releases."
    )
    return "\n\n".join([introduction, *(f"::: {package}" for package in PUBLIC_PACKAGES)])
