"""Reading files with clear errors, and writing them atomically."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from systems.errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` ahead of the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def read_bytes(path: PathLike, *, limit: int) -> bytes:
    """A file's content. A file above `limit` bytes is refused without being read whole."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(content) > limit:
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
