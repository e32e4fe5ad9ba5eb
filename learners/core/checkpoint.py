"""The results of finished stages of training, stored so that a run can resume.

A resumed run goes through the same steps as a fresh one, and takes each stage's result from the
file if it is there. A checkpoint holds only numbers, and no verdict.
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt, ValidationError

from systems.arrays import Floats
from systems.errors import InputError
from systems.io.archive import Arrays, read_archive, write_archive

FORMAT = "sacbf checkpoint"
VERSION = 2

# What a checkpoint of version 1 means by having no such entry. A run with these values writes
# version 1. Any other writes version 2, since a reader of version 1 would ignore the entry.
IMPLIED_IDENTITY = {"model": "learned"}

# The result of one stage: named arrays of numbers.
ArrayRecord = Mapping[str, Floats]


class _CheckpointManifest(BaseModel):
    """The schema of manifest.json in a checkpoint."""

    model_config = ConfigDict(extra="forbid", strict=True)

    format: str = FORMAT
    version: int = VERSION
    identity: dict[str, str]
    # For each stage, the shape of each of its arrays.
    stages: dict[str, dict[str, list[NonNegativeInt]]]


class Checkpoint:
    """The finished stages of one run.

    `identity` holds all that training depends on. If `path` is None, nothing is written.
    """

    def __init__(self, path: Path | None, identity: Mapping[str, str]) -> None:
        self.path = path
        self.identity = dict(identity)
        self.stages: dict[str, ArrayRecord] = {}

    def restore(self) -> None:
        """Read the file if there is one, and refuse it if it belongs to another run."""
        if self.path is None or not self.path.exists():
            return
        manifest, arrays = _read(self.path)
        for key, value in self.identity.items():
            if (IMPLIED_IDENTITY | manifest.identity).get(key) != value:
                raise InputError(
                    f"{self.path}: was made with another {key}. Resume with the same problem and "
                    "options, or start afresh without resuming."
                )
        for index, (stage, shapes) in enumerate(manifest.stages.items()):
            record = {}
            for name, shape in shapes.items():
                flat = arrays.get(f"{index}/{name}")
                if flat is None or flat.size != math.prod(shape) or not np.isfinite(flat).all():
                    raise self.damaged(f"{name} of the stage '{stage}'")
                record[name] = flat.astype(np.float64).reshape(shape)
            self.stages[stage] = record

    def recall(self, stage: str, compute: Callable[[], ArrayRecord]) -> ArrayRecord:
        """Return the stage's stored result. If there is none, compute it and store it."""
        if stage not in self.stages:
            self.stages[stage] = {name: np.array(a, np.float64) for name, a in compute().items()}
            self._save()
        return self.stages[stage]

    def damaged(self, place: str) -> InputError:
        """Return the error to raise for a file that cannot be read at `place`."""
        return _damaged(self.path, place)

    def _save(self) -> None:
        if self.path is None:
            return
        shapes = {
            stage: {name: list(array.shape) for name, array in record.items()}
            for stage, record in self.stages.items()
        }
        arrays = {
            f"{index}/{name}": array
            for index, record in enumerate(self.stages.values())
            for name, array in record.items()
        }
        stated = {key: v for key, v in self.identity.items() if v != IMPLIED_IDENTITY.get(key)}
        version = VERSION if stated.keys() & IMPLIED_IDENTITY else 1
        manifest = _CheckpointManifest(version=version, identity=stated, stages=shapes)
        write_archive(self.path, manifest.model_dump(), arrays)


def stored_model(path: Path | None) -> str | None:
    """Return the model with which a checkpoint was begun, or None if there is no file."""
    if path is None or not path.exists():
        return None
    return (IMPLIED_IDENTITY | _read(path)[0].identity)["model"]


def _read(path: Path) -> tuple[_CheckpointManifest, Arrays]:
    data, arrays = read_archive(path, FORMAT, VERSION)
    try:
        return _CheckpointManifest.model_validate(data), arrays
    except ValidationError as error:
        raise _damaged(path, ".".join(map(str, error.errors()[0]["loc"]))) from None


def _damaged(path: Path | None, place: str) -> InputError:
    return InputError(f"{path}: is damaged at {place}. Start afresh, without resuming.")
