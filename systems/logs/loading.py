"""Tell what kind of log a file is, and hand it to the right reader."""

import gzip
import io
import zlib
from typing import IO, Any

import numpy as np

from systems.array_files import MAT_START, ZIP_START, Npz, open_zip
from systems.errors import InputError
from systems.files import PathLike, located, reading
from systems.logs.array_reader import read_arrays
from systems.logs.episodes import MAX_NUMBERS, Rows, assemble
from systems.logs.text_reader import read_text
from systems.problem import Problem
from systems.transitions import Transitions

MAX_BYTES = 8 * MAX_NUMBERS

GZIP_START = b"\x1f\x8b"


def load_log(path: PathLike, problem: Problem) -> Transitions:
    """Read a CSV, NPZ or MAT log, with its columns in the order of the problem's states and inputs.

    The log holds either transitions, or trajectories in which each row leads to the next.
    A row that cannot be used is an error. `notes` tells of all else that was left out.
    """
    with reading(path) as file, located(str(path)), np.errstate(all="ignore"):
        source = file if file.seekable() else io.BytesIO(file.read(MAX_BYTES + 1))
        if isinstance(source, io.BytesIO) and len(source.getbuffer()) > MAX_BYTES:
            raise InputError(f"is above the limit of {MAX_BYTES >> 30} GiB for a pipe.")
        rows = _rows(source, problem)
        if outside := np.count_nonzero(~problem.states.contains(rows.states)):
            rows.notes.append(f"{outside:,} of {len(rows.states):,} rows lie outside [states].")
        return assemble(rows, problem)


def _rows(file: IO[bytes], problem: Problem) -> Rows:
    if (arrays := log_arrays(file)) is not None:
        return read_arrays(arrays, problem)
    if not _starts_with(file, GZIP_START):
        return read_text(file, problem)
    try:
        return read_text(gzip.GzipFile(fileobj=file), problem)  # type: ignore[arg-type]
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"is damaged ({error}). Compress it again.") from None


def log_arrays(file: IO[bytes]) -> Any:
    """The named arrays of an NPZ or a MAT file, or None for any other."""
    if _starts_with(file, ZIP_START + b"\x03\x04") or _starts_with(file, ZIP_START + b"\x05\x06"):
        if not (arrays := Npz(open_zip(file, MAX_BYTES))):
            raise InputError("is a zip with no NumPy arrays. Save a spreadsheet as CSV.")
        return arrays
    if _starts_with(file, b"\x93NUMPY"):
        raise InputError("is one array with no names. Use np.savez(states=…, inputs=…).")
    if not _starts_with(file, MAT_START + b" 5.0") and not _starts_with(file, MAT_START + b" 7.3"):
        return None
    from systems.matlab import read_mat

    variables = read_mat(file, MAX_BYTES)
    # A log is often saved as one struct, or as an array of structs with one for each episode.
    if len(variables) == 1:
        (only,) = variables.values()
        if isinstance(only, dict):
            return only
        if isinstance(only, list) and only and all(isinstance(item, dict) for item in only):
            return {key: [item.get(key) for item in only] for key in only[0]}
    return variables


def _starts_with(file: IO[bytes], mark: bytes) -> bool:
    start = file.read(len(mark))
    file.seek(0)
    return start == mark
