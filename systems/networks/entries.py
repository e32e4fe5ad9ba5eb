"""Everything that a file of weights holds, as one flat table of named entries."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from systems.errors import InputError
from systems.io.pickles import MAX_DEPTH, PickledObject

MAX_ENTRIES = 100_000
MAX_NAME_LENGTH = 1_000  # In characters, with the names of the containers.

# Keys that identify the state of a PyTorch optimiser, of a learning-rate scheduler and of a
# gradient scaler, whatever the dictionary itself is called.
_TRAINING_STATE = (
    {"state", "param_groups"},
    {"last_epoch", "_last_lr"},
    {"last_epoch", "base_lrs"},
    {"scale", "growth_factor", "backoff_factor", "growth_interval", "_growth_tracker"},
)


@dataclass(frozen=True)
class Unreadable:
    """A value whose content sacbf cannot see, such as a MATLAB table. `kind` says what it is."""

    kind: str


@dataclass(frozen=True)
class Entry:
    """One value, and the dotted name of the dictionary, list or struct that holds it.

    The value is a number, a text, an array of numbers, a tuple of texts, `Unreadable`, or None
    if it is empty or is the state of an optimiser.
    """

    value: Any
    container: str = ""


def dotted(name: Any) -> str:
    """A name with dots between its parts, where Flax and Keras write `Dense_0/kernel:0`."""
    return str(name).removesuffix(":0").replace("/", ".").strip(".")


def joined(container: str, key: Any) -> str:
    return f"{container}.{dotted(key)}".strip(".")


def flatten(saved: Any) -> dict[str, Entry]:
    """The entries of nested dictionaries, lists and objects, under dotted names."""
    entries: dict[str, Entry] = {}

    def visit(name: str, value: Any, container: str, depth: int) -> None:
        if depth > MAX_DEPTH or len(entries) > MAX_ENTRIES:
            raise InputError(
                f"has more than the limit of {MAX_ENTRIES:,} entries, or of {MAX_DEPTH} levels. "
                "Save the network alone."
            )
        if len(name) > MAX_NAME_LENGTH:
            raise InputError(
                f"has an entry '{name[:40]}…' whose name is longer than the limit of "
                f"{MAX_NAME_LENGTH:,} characters. Save the network alone."
            )
        value = _simplified(value)
        if isinstance(value, Mapping | list):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                visit(joined(name, key), item, name, depth + 1)
        elif name in entries:
            raise InputError(f"holds two entries that are both named {name}. Rename one.")
        else:
            entries[name] = Entry(value, container)

    visit("", saved, "", 0)
    return entries


def _simplified(value: Any) -> Any:
    """A container to look into, or one of the kinds of value that `Entry` lists."""
    if isinstance(value, PickledObject):
        value = _object_contents(value)
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "US":
            value = value.astype(str).squeeze().tolist()
        elif value.dtype.kind == "b" and value.size == 1:
            return bool(value.item())
        elif value.dtype.kind not in "fiub":
            return Unreadable(f"an array of {value.dtype.name}")
        else:
            return value if value.size else None
    if isinstance(value, str):
        value = parsed(value)
    if isinstance(value, bytes | bytearray):
        return Unreadable("bytes") if value else None
    if isinstance(value, Mapping):
        return _without_training_state(value) or None
    if not isinstance(value, list):
        return value
    if all(isinstance(item, str) for item in value):
        return tuple(value) or None
    if _is_table(value, 2):
        try:
            return np.array(value, dtype=np.float64)
        except (OverflowError, ValueError):
            pass  # Its rows differ in length, so each is an entry.
    return value


def _is_table(value: Any, depth: int) -> bool:
    """Whether a value is a number, or lists of numbers that nest at most `depth` deep."""
    if isinstance(value, list):
        return depth > 0 and all(_is_table(item, depth - 1) for item in value)
    return isinstance(value, int | float)


def parsed(text: str) -> Any:
    """Metadata can only be text, so numbers and dictionaries are stored there as JSON."""
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except (RecursionError, ValueError):
        return text


def _without_training_state(value: Mapping[Any, Any]) -> Mapping[Any, Any] | None:
    for keys in _TRAINING_STATE:
        if keys <= value.keys():
            is_scheduler = "last_epoch" in keys
            return None if is_scheduler else {k: v for k, v in value.items() if k not in keys}
    return value


def _object_contents(value: PickledObject) -> Any:
    contents = value.contents
    if "_modules" in contents:
        if contents["_modules"] or contents.get("_parameters") or contents.get("_buffers"):
            return Unreadable(f"a pickled {value.kind}")
        slope = contents.get("negative_slope", contents.get("alpha"))
        return value.kind + ("" if slope is None else f"({slope})")  # Such as torch.nn.Tanh.
    if contents and all(isinstance(key, str) for key in contents):
        return contents  # Such as an argparse.Namespace, or a scaler of scikit-learn.
    return Unreadable(f"a pickled {value.kind}")
