"""Results on disk, each under a key made from all that it depends on."""

import hashlib
import io
import json
import time
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from systems.io.files import write_atomically

Record = Mapping[str, NDArray[Any]]


def digest(*parts: object) -> str:
    """Hash numbers, texts and arrays, and lists and dictionaries of them."""

    def plain(array: NDArray[Any]) -> list[object]:
        return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]

    text = json.dumps(parts, sort_keys=True, default=plain)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Store:
    """A folder of .npz files, which hold arrays and no code."""

    folder: Path

    def path(self, name: str, depends: object) -> Path:
        return self.folder / name.replace(",", "").replace(" ", "-") / f"{digest(depends)}.npz"

    def read(self, name: str, depends: object) -> Record | None:
        """Return a stored result, or None if it is missing or damaged."""
        try:
            content = io.BytesIO(self.path(name, depends).read_bytes())
            with np.load(content, allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def write(self, name: str, depends: object, record: Record) -> None:
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **record)
        write_atomically(self.path(name, depends), content.getvalue())

    def cached(
        self, name: str, depends: object, compute: Callable[[], Record], *, afresh: bool = False
    ) -> Record:
        """Return the stored result. If there is none, compute it and store it."""
        record = None if afresh else self.read(name, depends)
        if record is None:
            began = time.process_time()
            # Convert it to arrays, so that it has the same digest as when it is read back.
            record = {part: np.asarray(value) for part, value in compute().items()}
            self.write(name, depends, record)
            print(f"{name}: {time.process_time() - began:.0f} s", flush=True)
        return record
