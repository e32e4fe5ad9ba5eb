"""Reading files with clear errors, and writing them atomically."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from systems.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` ahead of the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


@contextmanager
def reading(path: PathLike) -> Iterator[BinaryIO]:
    """A file, open for reading. Whatever goes wrong with it raises an InputError."""
    try:
        if "\0" in str(path):
            raise FileNotFoundError(errno.ENOENT, "no path holds a NUL")
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror or error}). Check the path."
        ) from None


def read_bytes(path: PathLike, *, limit: int) -> bytes:
    """A file's content. A file above `limit` bytes is refused without being read whole."""
    with reading(path) as file:
        size = os.fstat(file.fileno()).st_size  # A pipe reports a size of 0.
        content = b"" if size > limit else file.read(size or limit + 1)
    if max(size, len(content)) > limit:
        raise InputError(f"{path}: is larger than the limit of {limit / 2**20:g} MiB.")
    return content


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace a file whole, or leave it as it was. Missing folders are created."""
    target = Path(path)
    scratch = target.parent / f".{secrets.token_hex(8)}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another path."
        ) from None
