"""Finding the header of a text log, and with it the encoding and the delimiter."""

import csv
import io
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from systems.errors import InputError
from systems.io.files import located
from systems.io.text import CODE_PAGES, unicode_encoding
from systems.logs.columns import Columns, MissingColumnError, find_columns
from systems.problems.problem import Problem

START_BYTES = 2**18
MAX_TITLE_LINES = 200
DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Header:
    encoding: str
    delimiter: str  # A space stands for any run of white space.
    line: int  # Counted from 1.
    headings: list[str]
    columns: Columns


def records(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def headings_of(line: str, delimiter: str) -> list[str]:
    """NumPy and MATLAB write the header as a comment."""
    try:
        return next(records([line.lstrip("\ufeff#%")], delimiter), [])
    except csv.Error:
        return []


def first_lines(start: bytes, encoding: str) -> list[str]:
    text = start.decode(encoding, errors="replace")
    return io.StringIO(text, newline=None).readlines()[:MAX_TITLE_LINES]


def find_header(start: bytes, problem: Problem) -> Header:
    """The first line that names every state and input.

    Numbers read alike in every code page, so the right one is that in which the names appear.
    """
    encodings = [unicode_encoding(start)]
    names = problem.states.names + problem.inputs.names
    if encodings == ["utf-8-sig"] and not "".join(names).isascii():
        encodings += CODE_PAGES
    nearest: tuple[int, MissingColumnError] | None = None
    lines: list[str] = []
    for encoding in encodings:
        lines = first_lines(start, encoding)
        for number, line in enumerate(lines, 1):
            following = next((text for text in lines[number:] if text.strip()), "")
            for delimiter in (mark for mark in DELIMITERS if mark in line):
                headings = headings_of(line, delimiter)
                try:
                    with located(f"row {number}"):
                        columns = find_columns(headings, problem)
                except MissingColumnError as error:
                    found = sum(name.casefold() in map(_bare, headings) for name in names)
                    if found > (nearest[0] if nearest else 0):
                        nearest = found, error
                    continue
                if not _is_title(headings, following, delimiter, problem):
                    return Header(encoding, delimiter, number, headings, columns)
    if nearest:
        raise nearest[1]
    if "\0" in "".join(lines):
        raise InputError("is not a CSV, NPZ or MAT file. Save the log as one of those.")
    raise InputError(
        f"{'has no header' if start.strip() else 'is empty'}. Its first row must name the "
        f"columns, as in: {','.join([*names, *(f'next_{n}' for n in problem.states.names)])}"
    )


def likely_headings(start: bytes) -> list[str]:
    """With no names to look for: the first line with as many cells as most lines have."""
    lines = [line for line in first_lines(start, unicode_encoding(start)) if line.strip()]
    for delimiter in ";\t|, ":
        rows = [headings_of(line, delimiter) for line in lines]
        if rows and (width := statistics.mode(map(len, rows))) > 1:
            return next([cell.strip() for cell in row] for row in rows if len(row) == width)
    raise InputError("holds no table. Save the log as CSV, with a header.")


def _bare(heading: str) -> str:
    return heading.strip().casefold()


def _is_title(headings: list[str], following: str, delimiter: str, problem: Problem) -> bool:
    """Whether a line only mentions the names, and the header is still to come."""
    below = headings_of(following, delimiter)
    try:
        find_columns(below, problem)
    except InputError:
        return delimiter == " " and len(below) not in (0, len(headings))
    return True
