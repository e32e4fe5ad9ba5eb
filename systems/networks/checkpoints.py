"""Weights by name: PyTorch's checkpoints, safetensors and NPZ."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from systems.errors import InputError, suggestion
from systems.io.array_files import Npz, open_zip
from systems.networks.dense import DenseLayer, LoadOptions, chain, listed, real
from systems.networks.matlab.reader import read_variables
from systems.networks.network import Network, precision_notes
from systems.networks.tensors import Array

MAX_ENTRIES = 10_000
MAX_LAYERS = 200

_LIVE = "Pass the live module to load_network, or export it to ONNX."


def read_checkpoint(content: bytes, limit: int, options: LoadOptions) -> Network:
    archive = open_zip(io.BytesIO(content), limit) if content.startswith(b"PK") else None
    narrow: set[str] = set()
    if archive is not None and (stored := Npz(archive)):
        arrays = dict(stored)
        if not any(name.endswith("weight") for name in arrays):
            return read_variables(arrays, options)
    else:
        arrays = {}
        for name, tensor in _tensors(_load(content)):
            limit -= tensor.numel()
            if limit < 0:
                raise InputError("expands beyond the limit on a network's size.")
            arrays[name] = _array(name, tensor, narrow)
    options.allow("a checkpoint", "activation", "output_activation", "layers")
    layers, unused = _layers(arrays, options.layers)
    notes = [f"These stored tensors are not used: {listed(unused)}."] if unused else []
    return chain(layers, options, notes=[*notes, *precision_notes(narrow)])


def _load(content: bytes) -> Any:
    import torch
    from safetensors.torch import load

    try:
        if content[8:10] == b'{"':
            return load(content)
        with warnings.catch_warnings(action="ignore"):
            return torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:  # PyTorch raises all kinds on a damaged file.
        raise InputError(
            "is damaged, or holds more than weights, which could run code "
            f"({type(error).__name__}). Save it with torch.save(model.state_dict(), path), "
            "or export it to ONNX."
        ) from None


def _tensors(saved: Any) -> Iterator[tuple[str, Any]]:
    """The tensors in nested dictionaries, under dotted names, without an optimiser's state."""
    waiting = [("", saved)]
    for count, (name, value) in enumerate(waiting):
        if count > MAX_ENTRIES:
            raise InputError(f"has more than the limit of {MAX_ENTRIES:,} entries.")
        if isinstance(value, Mapping) and "param_groups" not in value:
            waiting += [(f"{name}.{key}".lstrip("."), item) for key, item in value.items()]
        elif hasattr(value, "numel") and hasattr(value, "dtype"):
            yield name, value


def _array(name: str, tensor: Any, narrow: set[str]) -> Array:
    kind = str(tensor.dtype).removeprefix("torch.")
    try:
        if tensor.is_floating_point():
            narrow.add(kind)
            tensor = tensor.double()
        return np.asarray(tensor.detach().numpy())
    except (RuntimeError, TypeError):
        raise InputError(f"{name} is not a plain tensor ({kind}). {_LIVE}") from None


def _layers(
    arrays: Mapping[str, Array], chosen: str | Sequence[str] | None
) -> tuple[list[DenseLayer], list[str]]:
    """The layers in order, and the names of the tensors that were left out on purpose."""
    dense = {
        key[:-7]: (key, f"{key[:-6]}bias")
        for key, array in arrays.items()
        if f".{key}".endswith(".weight") and array.ndim == 2
    }
    if chosen is None or isinstance(chosen, str):
        scope = [key for key in arrays if chosen is None or f".{chosen}." in f".{key}"]
        names = [name for name, (key, _) in dense.items() if key in scope]
    else:
        names = list(chosen)
        for name in (name for name in names if name not in dense):
            raise InputError(f"has no dense layer '{name}'. {suggestion(name, dense)}")
        # A normalisation beside the chosen layers is part of their network, whatever is listed.
        parents = {name.rpartition(".")[0] for name in names}
        scope = [
            key
            for key, array in arrays.items()
            if key.rpartition(".")[0].rpartition(".")[0] in parents
            and (key.endswith(".running_var") or (key.endswith(".weight") and array.ndim != 2))
        ]
    if not 0 < len(names) <= MAX_LAYERS:
        raise InputError(
            f"has {len(names)} dense layers{f' in {chosen}' if chosen else ''}, and needs from 1 "
            f"to {MAX_LAYERS}. Its tensors are: {listed(list(arrays)) or 'none'}."
        )
    used = {key for name in names for key in dense[name]}
    if others := [key for key in scope if key not in used]:
        raise InputError(
            f"holds tensors that belong to no dense layer: {listed(others)}. {_LIVE} "
            "If they are no part of the function, list the layers that are, as layers = […]."
        )
    layers = []
    for name in names:
        weight, bias = dense[name]
        offset = real(bias, arrays[bias]) if bias in arrays else np.zeros(len(arrays[weight]))
        layers.append(DenseLayer(name, real(weight, arrays[weight]), offset))
    unused = [key for key in arrays if key not in used]
    return _ordered(layers) if chosen is None or isinstance(chosen, str) else layers, unused


def _ordered(layers: list[DenseLayer]) -> list[DenseLayer]:
    """The one order that the shapes allow, where names that differ in a number count upwards."""
    series: dict[str, list[DenseLayer]] = {}
    for layer in sorted(layers, key=lambda x: [int(n[:18]) for n in re.findall("[0-9]+", x.name)]):
        series.setdefault(re.sub("[0-9]+", "#", layer.name), []).append(layer)
    tries = iter(range(MAX_ENTRIES))

    def orders(
        done: list[DenseLayer], queues: list[list[DenseLayer]]
    ) -> Iterator[list[DenseLayer]]:
        if len(done) == len(layers):
            yield done
        for at, queue in enumerate(queues):
            if queue and (not done or len(done[-1].weight) == queue[0].weight.shape[1]):
                if next(tries, None) is None:
                    return
                yield from orders([*done, queue[0]], [*queues[:at], queue[1:], *queues[at + 1 :]])

    found = list(islice(orders([], list(series.values())), 2))
    if len(found) != 1 or next(tries, None) is None:
        shapes = [f"{x.name} ({x.weight.shape[1]}→{len(x.weight)})" for x in layers]
        raise InputError(
            f"its layers {'fit in several orders' if found else 'do not form one chain'}: "
            f'{listed(shapes)}. List them in order, as layers = ["…", …]. For any other '
            f"structure: {_LIVE}"
        )
    return found[0]
