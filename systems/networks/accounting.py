"""Decide about each entry of a file that the network does not use.

An entry that could belong to the function, by its name or by its shape, stops the load until the
user says what to do with it. Every other entry is left out, and is named in the network's notes.
"""

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from systems.errors import InputError, suggestion
from systems.networks import vocabulary
from systems.networks.activations import describes, is_activation
from systems.networks.dense import DenseLayer, LoadOptions, listed
from systems.networks.entries import Entry, Unreadable, dotted, parsed
from systems.networks.vocabulary import has

_SCALING = "may be scaling or a limit"
_LAYER = "may be a further layer"
_STRUCTURE = "may change the form of the layers"
_SHAPE = "has a shape that fits the network"
_ACTIVATION = "names another activation than the one in use"

# A setting inside a longer text, as YAML, TOML and Python print it: `out_std: 4.0`, `s=[1, 2]`.
_SETTING = re.compile(r"""\b([A-Za-z]\w{0,60})['"]? ?[:=] ?[\[('"]*(-?[\w.+-]{1,40})""")
_FEWEST_DATA_ROWS = 32

_REMEDIES = {
    _SCALING: "Write scaling or a limit in the expression that calls the network.",
    _SHAPE: "Write scaling or a limit in the expression that calls the network.",
    _LAYER: "List a further dense layer in layers = […].",
    _ACTIVATION: "State the file's activation, as activation or output_activation.",
}


class Accounting:
    """The entries that one load leaves out."""

    def __init__(self, options: LoadOptions) -> None:
        given = [options.ignore] if isinstance(options.ignore, str) else options.ignore or []
        self._patterns = [dotted(pattern) for pattern in given]
        self._unmatched = set(self._patterns)
        self._without_scaling = not options.scaling
        self._seen: dict[str, None] = {}
        self._asked: list[str] = []

    def is_ignored(self, name: str) -> bool:
        """Whether `ignore` names this entry or a container of it. If so, it is left out."""
        self._seen[name] = None
        matches = {
            pattern
            for pattern in self._patterns
            if f"{name}.".startswith(f"{pattern}.") or fnmatchcase(name, pattern)
        }
        if matches:
            self._unmatched -= matches
            self.leave_out([name])
        return bool(matches)

    def leave_out(self, names: Iterable[str]) -> None:
        """Record entries that the user's options leave out."""
        self._asked += names

    def notes(
        self,
        unused: Mapping[str, Entry],
        layers: Sequence[DenseLayer],
        activations: Sequence[str],
        *,
        state_dicts: Collection[str] = (),
    ) -> list[str]:
        """Say what is left out, or raise if an unused entry could belong to the function.

        Every tensor inside one of the `state_dicts` is a part of the module that was saved.
        """
        widths = [layers[0].weight.shape[1], *(len(x.weight) for x in layers)] if layers else []
        doubts: dict[str, str] = {}
        records = []
        unrelated = []
        for name, entry in unused.items():
            if self.is_ignored(name):
                continue
            doubt = _doubt(name, entry.value, widths, activations, entry.container in state_dicts)
            if self._without_scaling and _may_be_scaling(doubt, entry.value):
                self.leave_out([name])
            elif doubt:
                doubts[name] = doubt
            elif entry.value is None or _is_record_of_training(name, entry.value):
                records.append(name)
            else:
                unrelated.append(name)
        for pattern in sorted(self._unmatched):
            endings = [name for name in self._seen if f".{pattern}." in f".{name}."]
            hint = suggestion(pattern, (endings or list(self._seen))[:200])
            raise InputError(f"has no entry '{pattern}' to ignore. {hint}")
        if doubts:
            raise InputError(self._refusal(doubts))
        groups = {
            "as was asked": self._briefly(self._asked, 24),
            "and seem to be no part of the function": self._briefly(unrelated, 200),
            "being empty or records of training": self._briefly(records),
        }
        return [
            f"These entries of the file are not used, {reason}: {', '.join(names)}."
            for reason, names in groups.items()
            if names
        ]

    def _refusal(self, doubts: Mapping[str, str]) -> str:
        reasons: dict[str, list[str]] = {}
        for name, doubt in doubts.items():
            reasons.setdefault(doubt, []).append(name)
        found = "; ".join(f"{listed(names)}, which {doubt}" for doubt, names in reasons.items())
        remedies = dict.fromkeys(_REMEDIES[doubt] for doubt in reasons if doubt in _REMEDIES)
        names = json.dumps([*self._patterns, *self._briefly(doubts)], ensure_ascii=False)
        return " ".join(
            [
                f"holds {found}. sacbf does not know whether that belongs to the function.",
                *remedies,
                "For normalisation between layers, or any other form, export the model to ONNX.",
                f"To load the network without these entries, pass ignore = {names}.",
            ]
        )

    def _briefly(self, names: Collection[str], most: int = 6) -> list[str]:
        """The names, with a container in place of its entries if it has more than `most`.

        A container stands only for all that it holds, so the result can be passed as `ignore`.
        """
        chosen = set(names)
        mixed = {part for name in self._seen if name not in chosen for part in _containers(name)}
        groups: dict[str, list[str]] = {}
        for name in dict.fromkeys(names):
            whole = next((part for part in _containers(name) if part not in mixed), name)
            groups.setdefault(whole, []).append(name)
        return [
            name
            for whole, members in groups.items()
            for name in (members if len(members) <= most else [f"{whole}.*"])
        ]


def _containers(name: str) -> list[str]:
    """For a.b.c, these are a and a.b."""
    return [name[:at] for at, character in enumerate(name) if character == "."]


def _may_be_scaling(doubt: str | None, value: Any) -> bool:
    return doubt == _SCALING or (doubt == _SHAPE and np.squeeze(value).ndim < 2)


def _doubt(
    name: str, value: Any, widths: Sequence[int], activations: Sequence[str], in_module: bool
) -> str | None:
    """Why an unused entry could belong to the function, or None if it could not."""
    last = name.rpartition(".")[2]
    is_parameter = in_module and isinstance(value, np.ndarray) and value.dtype.kind == "f"
    if value is None or value is False:
        return None
    # A module's own name, such as `scheduler_net`, does not make its parameters records.
    if _is_record_of_training(last if is_parameter else name, value) and (
        not is_parameter or _is_record_in_module(last)
    ):
        return None
    if isinstance(value, str | tuple):
        texts = (value,) if isinstance(value, str) else value
        if _names_activations(name, texts):
            return None if _agree(name, texts, activations) else _ACTIVATION
        if all(text.lower() in ("", "none", "off", "no") for text in texts):
            return None
        if doubt := _doubt_in_text(last, " ".join(texts), widths, activations):
            return doubt
    if _is_size(last, value) or (value is True and last == "amp"):  # Automatic mixed precision.
        return None
    if _is_on(value) and _is_switch(last, value):
        return _STRUCTURE
    if has(vocabulary.SCALING, name):
        return _SCALING
    if has(vocabulary.STRUCTURE, name) or has(vocabulary.ACTIVATION, last):
        return None if isinstance(value, int | float) and value == 0 else _STRUCTURE
    if _may_be_layer(last, value):
        return _LAYER
    if is_parameter:
        return _SHAPE
    if "_extra_state" in name:  # PyTorch's place for whatever else a module needs.
        return _STRUCTURE
    if has(vocabulary.INCIDENTAL, last) and np.size(value) == 1:
        return None
    if isinstance(value, Unreadable):
        return f"cannot be looked into (it is {value.kind})"
    if isinstance(value, np.ndarray) and not _is_data(name):
        if _is_data_set(last, value, widths):
            return None
        is_fitting = _fits(value.shape, widths) if widths else is_symbol(last, value)
        return _SHAPE if is_fitting else None
    if isinstance(value, int | float) and not isinstance(value, bool):
        if is_symbol(last, value):
            return _SCALING
        if vocabulary.SIGNAL.fullmatch(last.lower()) and last[-1:] != "s" and value not in widths:
            return _SCALING if widths else None
    if isinstance(value, float):
        # MATLAB stores counts as floats too, so a whole number such as `inputs` is no gain.
        is_signal = has(vocabulary.SIGNAL, last) and (not _is_whole(value) or last[-1:] != "s")
        if is_signal or not vocabulary.words(name):
            return _SCALING
    return None


def is_symbol(last: str, value: Any) -> bool:
    """Whether numbers are named as in a formula. `s = 4` is, and the size `n = 4` is not."""
    is_count = bool(vocabulary.COUNT_SYMBOL.fullmatch(last.lower())) and _is_whole(value)
    return bool(vocabulary.SYMBOL.fullmatch(last.lower())) and not is_count


def _doubt_in_text(
    last: str, text: str, widths: Sequence[int], activations: Sequence[str]
) -> str | None:
    """A text may be a whole configuration, or a printed model. A comment or a path is neither."""
    if has(vocabulary.INCIDENTAL, last) and not has(vocabulary.SETTINGS, last):
        return None
    mentioned = set(vocabulary.MENTIONED_ACTIVATION.findall(text.lower()))
    if activations and not all(any(describes(x, y) for y in activations) for x in mentioned):
        return _ACTIVATION
    if has(vocabulary.LAST, last) and text.lower() in ("exp", "log", "abs", "square", "residual"):
        return _STRUCTURE
    for key, word in dict.fromkeys(_SETTING.findall(text)):
        if doubt := _doubt(key, parsed(word), widths, activations, in_module=False):
            return doubt
    return None


def _is_on(value: Any) -> bool:
    """MATLAB and command lines write a flag as 1 or as a word."""
    if isinstance(value, str):
        return value.lower() in ("yes", "on", "true")
    return isinstance(value, int | float) and value == 1


def _is_switch(last: str, value: Any) -> bool:
    """Such as `final_tanh`, `negate` and `log_output`. A `delta` of 1.0 is no flag."""
    words = vocabulary.words(last)
    is_logarithm = "log" in words and has(vocabulary.SIGNAL, last)
    is_flag = value is True or last.lower() != "delta"
    return is_flag and (
        is_logarithm or has(vocabulary.SWITCH, last) or any(map(is_activation, words))
    )


def _is_record_in_module(last: str) -> bool:
    return has(vocabulary.MODULE_RECORD, last) or last in ("step", "global_step")


def _is_data_set(last: str, value: Any, widths: Sequence[int]) -> bool:
    """Whether an array such as `X` has many rows, and not as many as any layer."""
    rows = max(value.shape, default=1)
    is_named = bool(vocabulary.DATA_SET.fullmatch(last.lower()))
    return is_named and rows >= _FEWEST_DATA_ROWS and rows not in widths


def _is_record_of_training(name: str, value: Any) -> bool:
    """`max_epochs` and `losses.mean` are such records, and `last_epoch.obs_mean` is not."""
    container, _, last = name.rpartition(".")
    if has(vocabulary.SCALING, last) and has(vocabulary.SIGNAL, last):
        return False
    if has(vocabulary.TRAINING, last) or vocabulary.TRAINING_SETTING.fullmatch(last.lower()):
        return True
    if vocabulary.PPO_CLIP.fullmatch(last.lower()):
        return isinstance(value, float) and value < 0.5
    if has(vocabulary.ACTIVATION, last):
        return False
    parent = container.rstrip(".0123456789").rpartition(".")[2]
    return is_trainer_state(container) or has(vocabulary.MEASUREMENTS, parent)


def is_trainer_state(container: str) -> bool:
    """Whether a container belongs to an optimiser, a scheduler or a trainer's callbacks."""
    return has(vocabulary.TRAINER, container) or "opt_state" in container


def _is_size(last: str, value: Any) -> bool:
    """`max_layer_size` and `hidden_dims` are sizes, and `hidden_gain` and `W_hidden` are not."""
    others = " ".join(word for word in vocabulary.words(last) if word[:3] not in ("min", "max"))
    return (
        _is_whole(value)
        and np.squeeze(value).ndim < 2
        and has(vocabulary.SIZE, last)
        and not has(vocabulary.SCALING, others)
        and not has(vocabulary.LAYER, others)
    )


def _may_be_layer(last: str, value: Any) -> bool:
    # A flag `bias = True` adds nothing to what the stored layers show.
    if not has(vocabulary.LAYER, last) or isinstance(value, bool | str):
        return False
    # One number with a name such as `safety_weight` weighs a term of the loss.
    others = " ".join(vocabulary.words(last) - {"weight"})
    is_function = any(
        has(x, others) for x in (vocabulary.LAYER, vocabulary.SIGNAL, vocabulary.PART)
    )
    return not isinstance(value, int | float) or not others or is_function


def _is_data(name: str) -> bool:
    """Whether the name says that an array is a setting or data of training."""
    last = name.rpartition(".")[2]
    # An array named gamma may be the gain of a normalisation.
    return has(vocabulary.INCIDENTAL, last.replace("gamma", ""))


def _is_whole(value: Any) -> bool:
    if isinstance(value, np.ndarray | float):
        return bool(np.all(np.floor(value) == value))
    return isinstance(value, int) and not isinstance(value, bool)


def _fits(shape: Sequence[int], widths: Sequence[int]) -> bool:
    """Whether an array could scale some of the inputs or a layer, or could be a layer itself."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) < 2:
        length = max(sizes, default=1)
        return length in widths or length <= widths[0] + widths[-1]
    return any(size in widths for size in sizes)


def _names_activations(name: str, texts: Sequence[str]) -> bool:
    last = name.rstrip(".0123456789").rpartition(".")[2]
    if has(vocabulary.ACTIVATION, last) and not has(vocabulary.SCALING, last):
        return not has(vocabulary.INCIDENTAL, last) or all(map(is_activation, texts))
    is_trivial = all(describes(text, "linear") for text in texts)
    return not is_trivial and all(map(is_activation, texts))


def _agree(name: str, texts: Sequence[str], activations: Sequence[str]) -> bool:
    """Whether the activations that an entry names are those in use."""
    if not activations:
        return True  # The file is a graph, which has its activations in it.
    hidden = activations[:-1]
    last = activations[-1:]
    if len(texts) == 1:
        meant = last if has(vocabulary.LAST, name.rpartition(".")[2]) or not hidden else hidden
        return all(describes(texts[0], each) for each in meant)
    return len(texts) in (len(hidden), len(activations)) and all(map(describes, texts, activations))
