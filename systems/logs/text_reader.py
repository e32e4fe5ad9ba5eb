"""Read a CSV log, a block of lines at a time.

NumPy reads a block in which all is regular. Any other block is read cell by cell, which also
finds the place of a fault.
"""

import csv
import io
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import IO

import numpy as np

from systems.arrays import Floats, Ints
from systems.errors import InputError
from systems.logs.cells import MISSING, EpisodeNumbers, Flags, Numbers, seconds
from systems.logs.episodes import MAX_NUMBERS, Rows
from systems.logs.header import START_BYTES, Header, find_header, headings_of, records
from systems.problems.problem import Problem

MAX_LINE = 2**20  # Characters.

_BLOCK_LINES = 2**13
_FIRST_LINES = 64  # These are read cell by cell, to find the decimal mark.

Block = tuple[Floats, Ints]  # The wanted columns, and the line of each row.


def read_text(file: IO[bytes], problem: Problem) -> Rows:
    header = find_header(file.read(START_BYTES), problem)
    file.seek(0)
    errors = "replace" if header.encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
    with io.TextIOWrapper(file, header.encoding, errors) as text:
        return _TextReader(text, header).rows()


def _lines(text: IO[str]) -> Iterator[list[str]]:
    rest = ""
    while piece := text.read(MAX_LINE):
        *whole, rest = (rest + piece).split("\n")
        if len(rest) > MAX_LINE:
            raise InputError(f"has a line above the limit of {MAX_LINE:,} characters.")
        yield whole
    yield [rest.rstrip("\x1a")]


class _TextReader:
    def __init__(self, text: IO[str], header: Header) -> None:
        self.header = header
        columns = header.columns
        self.lines = itertools.chain.from_iterable(_lines(text))
        self.titles = list(itertools.islice(self.lines, header.line))[:-1]
        self.line = header.line  # The last one that was read.
        self.count = 0
        self.numbers = Numbers(header.delimiter)
        self.numeric = columns.states + columns.inputs + columns.next_states
        self.converters = dict.fromkeys(columns.ends, Flags().__getitem__)
        if columns.episode is not None:
            self.converters[columns.episode] = EpisodeNumbers().__getitem__
        if columns.time is not None:
            self.converters[columns.time] = seconds
        self.wanted = [*self.numeric, *self.converters]
        self.skipped: dict[str, list[int]] = {}

    def rows(self) -> Rows:
        if any(title.strip(" \t,;") for title in self.titles):
            self.skipped["above the header"] = list(range(1, self.header.line))
        blocks: list[Block] = [(np.empty((0, len(self.wanted))), np.empty(0, dtype=np.int64))]
        while lines := self.next_lines():
            blocks.append(self.regular(lines) or self.irregular(lines))
            self.count += len(blocks[-1][1])
            if self.line * len(self.wanted) > MAX_NUMBERS:
                raise InputError(f"has more than the limit of {MAX_NUMBERS:,} numbers. Split it.")
        self.numbers.finish()
        return self.gather(blocks)

    def next_lines(self) -> list[str]:
        lines: list[str] = []
        wanted = _BLOCK_LINES if self.count else _FIRST_LINES
        size = 0
        while len(lines) < wanted and size < 8 * MAX_LINE:
            if not (more := list(itertools.islice(self.lines, _FIRST_LINES))):
                break
            lines += more
            size += sum(map(len, more))
        return lines

    def regular(self, lines: list[str]) -> Block | None:
        """Read a block with NumPy. It is None if anything in the block needs a closer look."""
        delimiter = self.header.delimiter
        mark = self.numbers.mark
        text = "\n".join(lines)
        if mark in (None, delimiter) or text.count('"') % 2 or not lines[0].strip():
            return None
        if mark == ",":
            if "." in text:
                return None
            lines = text.replace(",", ".").split("\n")
        kinds = dict.fromkeys(self.numeric, "f8") | dict.fromkeys(self.converters, "O")
        try:
            table = np.loadtxt(
                lines,
                dtype=[(f"c{at}", kinds.get(at, "U1")) for at in range(len(self.header.headings))],
                delimiter=None if delimiter == " " else delimiter,
                comments=None,
                quotechar='"',
                ndmin=1,
            )
        except ValueError:
            return None
        if len(table) != len(lines) or "\n#" in f"\n{text}":
            return None
        values = np.empty((len(table), len(self.wanted)))
        for index, at in enumerate(self.wanted):
            column = table[f"c{at}"]
            values[:, index] = self.converted(at, column) if at in self.converters else column
        self.line += len(lines)
        return values, np.arange(self.line - len(lines), self.line) + 1

    def converted(self, column: int, cells: Collection[str]) -> Floats:
        if column == self.header.columns.episode and self.numbers.mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]  # As `regular` has them.
        return np.fromiter(map(self.converters[column], cells), np.float64, len(cells))

    def irregular(self, lines: list[str]) -> Block:
        """Read a block cell by cell."""
        last = self.line + len(lines)
        source = itertools.chain(lines, self.lines)  # A quoted cell may run on past the block.
        kept: list[list[str]] = []
        places = []
        while self.line < last:
            first = self.line + 1
            if cells := self.record(source, is_first=not self.count and not kept):
                kept.append(cells)
                places.append(first)
        values = np.empty((len(kept), len(self.wanted)))
        for index, at in enumerate(self.wanted):
            values[:, index] = self.column(at, [cells[at] for cells in kept], places)
        return values, np.array(places, dtype=np.int64)

    def record(self, source: Iterator[str], *, is_first: bool) -> list[str]:
        """The cells of the next row, or none if it holds no data."""
        line = next(source)
        self.line += 1
        row = self.line
        delimiter = self.header.delimiter
        width = len(self.header.headings)
        if not line.strip(f' \t\xa0"{delimiter}'):
            return []
        if line.startswith(("#", "%", "\ufeff")):
            if _same(headings_of(line, delimiter), self.header.headings):
                return self.skip("repeating the header", row)
            if line[0] != "\ufeff" and (line[1:2] in " \t" or line.count(delimiter) < width - 1):
                return self.skip("of comment", row)
        try:
            cells = next(records(self.continued(line, source), delimiter))
        except csv.Error as error:
            raise InputError(f"row {row}: cannot be read ({error}). Check its quotes.") from None
        if cells[0] == self.header.headings[0] and _same(cells, self.header.headings):
            return self.skip("repeating the header", row)
        # Spreadsheets pad rows with empty cells, or leave out the empty ones at the end.
        if len(cells) != width and (
            any(map(str.strip, cells[width:] or self.header.headings[len(cells) :]))
        ):
            raise InputError(
                f"row {row}: it has {len(cells)} cells, and the header has {width}. Give each row "
                "one cell for each column"
                + (", and write decimals with a point." if len(cells) > width else ".")
            )
        cells += [""] * (width - len(cells))
        time_column = [] if self.header.columns.time is None else [self.header.columns.time]
        if is_first and _are_units([cells[at] for at in self.numeric + time_column]):
            return self.skip("of units", row)
        return cells

    def continued(self, line: str, source: Iterator[str]) -> Iterator[str]:
        """A line, and those that an open quote takes in."""
        row = self.line
        yield line
        for line in source:
            self.line += 1
            if line.count(self.header.delimiter) >= len(self.header.headings) - 1:
                break
            yield line
        raise InputError(f"row {row}: a quote is not closed, and would swallow rows. Close it.")

    def skip(self, reason: str, row: int) -> list[str]:
        self.skipped.setdefault(reason, []).append(row)
        return []

    def column(self, at: int, cells: list[str], places: list[int]) -> Floats:
        if at in self.converters:
            return self.converted(at, cells)
        if (values := self.numbers.read_plain(cells)) is not None:
            return values
        heading = self.header.headings[at].strip()
        values = np.empty(len(cells))
        for index, (cell, row) in enumerate(zip(cells, places, strict=True)):
            values[index] = self.numbers.read(cell, f"row {row}, column {heading}")
        return values

    def gather(self, blocks: list[Block]) -> Rows:
        def stack(positions: Sequence[int]) -> Floats:
            indices = [self.wanted.index(at) for at in positions]
            result = np.empty((self.count, len(indices)))
            start = 0
            for values, _ in blocks:
                result[start : start + len(values)] = values[:, indices]
                start += len(values)
            return result

        columns = self.header.columns
        lines = np.concatenate([places for _, places in blocks])
        spacing = np.diff(lines)
        rows = Rows(
            states=stack(columns.states),
            inputs=stack(columns.inputs),
            next_states=stack(columns.next_states) if columns.next_states else None,
            place=lambda row: f"row {lines[row]}",
            episodes=None if columns.episode is None else stack([columns.episode])[:, 0],
            times=None if columns.time is None else stack([columns.time])[:, 0],
            ends=np.abs(stack(columns.ends)).max(axis=1) if columns.ends else None,
            breaks=np.flatnonzero(spacing > spacing.min(initial=2)) + 1,
            notes=[
                f"Skipped {len(places):,} line(s) {reason}, from row {places[0]}."
                for reason, places in self.skipped.items()
            ],
        )
        if rows.times is not None and np.isnan(rows.times).all():
            rows.times = None
            rows.notes.append("The times are neither numbers nor ISO 8601, and were not checked.")
        return rows


def _same(cells: list[str], headings: list[str]) -> bool:
    return [cell.strip() for cell in cells] == [heading.strip() for heading in headings]


def _are_units(cells: list[str]) -> bool:
    texts = [cell.strip().casefold() for cell in cells]
    words = [text for text in texts if text not in MISSING]
    starts = tuple("0123456789+-−.,#")
    return bool(words) and not any(w.startswith(starts) or w.startswith("inf") for w in words)
