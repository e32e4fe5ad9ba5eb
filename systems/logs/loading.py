"""Tell what kind of log a file is, and hand it to the right reader."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.io.array_files import Npz
from systems.io.files import PathLike, located, reading
from systems.io.zip_files import open_zip
from systems.logs.array_reader import read_arrays
from systems.logs.episodes import MAX_NUMBERS, Rows, assemble, wrap_periodic_states
from systems.logs.header import START_BYTES, likely_headings
from systems.logs.text_reader import read_text
from systems.problems.problem import Problem

MAX_BYTES = 8 * MAX_NUMBERS


def load_log(path: PathLike, problem: Problem) -> Transitions:
    """Read a CSV, NPZ or MAT log, with its columns in the order of the problem's states and inputs.

    The log holds either transitions, or trajectories in which each row leads to the next.
    Periodic states may be logged wrapped or unwrapped, and are returned wrapped.
    A row that cannot be used is an error. `notes` tells of all else that was left out.
    """
    with reading(path) as file, located(str(path)), np.errstate(all="ignore"):
        source = file if file.seekable() else io.BytesIO(file.read(MAX_BYTES + 1))
        if isinstance(source, io.BytesIO) and len(source.getbuffer()) > MAX_BYTES:
            raise InputError(f"is above the limit of {MAX_BYTES >> 30} GiB for a pipe.")
        rows = _rows(source, problem)
        wrap_periodic_states(rows, problem)
        if outside := np.count_nonzero(~problem.states.contains(rows.states)):
            rows.notes.append(f"{outside:,} of {len(rows.states):,} rows lie outside [states].")
        return assemble(rows, problem)


def _rows(file: IO[bytes], problem: Problem) -> Rows:
    if (arrays := log_arrays(file)) is not None:
        return read_arrays(arrays, problem)
    with _unpacked(file) as text:
        return read_text(text, problem)


def describe_contents(file: IO[bytes]) -> dict[str, Any]:
    """The names in a log, and its size."""
    if (arrays := log_arrays(file)) is not None:
        return {"arrays": {name: _size(arrays[name]) for name in arrays}}
    with _unpacked(file) as text:
        return {"columns": likely_headings(text.read(START_BYTES))}


def _size(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return list(value.shape)
    return f"{len(value)} cells" if isinstance(value, list) else "not an array"


@contextmanager
def _unpacked(file: IO[bytes]) -> Iterator[Any]:
    try:
        yield gzip.GzipFile(fileobj=file) if _starts_with(file, b"\x1f\x8b") else file
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"is damaged ({error}). Compress it again.") from None


def log_arrays(file: IO[bytes]) -> Any:
    """The named arrays of an NPZ or a MAT file, or None for any other."""
    if _starts_with(file, b"PK\x03\x04", b"PK\x05\x06"):
        if not (arrays := Npz(open_zip(file, MAX_BYTES))):
            raise InputError("is a zip with no NumPy arrays. Save a spreadsheet as CSV.")
        return arrays
    if _starts_with(file, b"\x93NUMPY"):
        raise InputError("is one array with no names. Use np.savez(states=…, inputs=…).")
    if not _starts_with(file, b"MATLAB 5.0 MAT", b"MATLAB 7.0 MAT", b"MATLAB 7.3 MAT"):
        return None
    from systems.io.matlab import read_mat

    variables = read_mat(file, MAX_BYTES)
    # A log is often saved as one struct, or as an array of structs with one for each episode.
    if len(variables) == 1:
        (only,) = variables.values()
        if isinstance(only, dict):
            return only
        if isinstance(only, list) and only and all(isinstance(item, dict) for item in only):
            return {key: [item.get(key) for item in only] for key in only[0]}
    return variables


def _starts_with(file: IO[bytes], *marks: bytes) -> bool:
    start = file.read(16)
    file.seek(0)
    return start.startswith(marks)
