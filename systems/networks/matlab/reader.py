"""A network from MATLAB's variables, in the four layouts that are in use.

- Cells `W` and `b`, perhaps with `act_fcns`, as the verification competitions publish them.
- Arrays `W1`, `b1`, `W2`, `b2` and so on.
- Arrays `IW1_1`, `LW2_1`, `b1`, `x1_step1` and so on, as `genFunction` names them.
- The cells `IW`, `LW` and `b` of a shallow network, alone or in the whole `network` object.
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from systems.errors import InputError
from systems.networks.dense import DenseLayer, LoadOptions, Scaling, chain, listed, real
from systems.networks.matlab.scaling import Variables, loose_scaling, object_scaling
from systems.networks.network import Network
from systems.networks.tensors import Array

_ACTIVATIONS = ("act_fcns", "activation_fcns", "activations", "transferFcn", "transferFcns")
_NUMBERED = re.compile(r"[Ww]_?([0-9]{1,4})|IW(1)(?:_1)?|LW([0-9]{1,4})(?:_[0-9]+)?")

Pairs = list[tuple[str, Any, Any]]  # The name, the weight and the bias of each layer.


def read_variables(saved: Mapping[str, Any], options: LoadOptions) -> Network:
    options.allow("these arrays", "activation", "output_activation", "scaling")
    variables = Variables(_holder(saved))
    before: list[Scaling] = []
    after: list[Scaling] = []
    stored = next((_names(variables.take(key)) for key in _ACTIVATIONS if key in variables), None)
    if "IW" in variables:
        pairs = _shallow(variables)
        if "layers" in variables:
            stored = _transfer_functions(variables)
            before, after = object_scaling(variables)
            variables = Variables({k: v for k, v in saved.items() if not _has_weights(v)})
            if _has_weights(saved):
                variables.clear()  # The object's own settings.
    elif "W" in variables:
        pairs = _cells(variables)
    else:
        pairs = _numbered(variables)
    layers, notes = _oriented(pairs)
    ahead, behind = loose_scaling(variables, layers[0].weight.shape[1], options.scaling)
    if (ahead or behind) and (before or after):
        raise InputError("stores scaling both in the network and beside it. Keep one.")
    if variables:
        notes.append(f"These variables are not used: {listed(list(variables))}.")
    elif options.scaling and not (before or after or ahead or behind):
        notes.append("The file stores no input or output scaling, so none is applied.")
    return chain(
        layers, options, stored=stored, before=before + ahead, after=after + behind, notes=notes
    )


def holds_network(saved: Mapping[str, Any]) -> bool:
    """Whether the variables are a network's rather than a log's."""
    nested = isinstance(saved, dict) and any(map(_has_weights, saved.values()))
    return nested or _has_weights(saved) or any(name.endswith("weight") for name in saved)


def _has_weights(value: Any) -> bool:
    return isinstance(value, Mapping) and any(
        key in ("W", "IW") or _NUMBERED.fullmatch(key) for key in value
    )


def _holder(saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """The variables, with those of the one struct that holds the weights among them."""
    if _has_weights(saved):
        return saved
    holders = [name for name, value in saved.items() if _has_weights(value)]
    if len(holders) != 1:
        raise InputError(
            f"holds {len(holders) or 'no'} networks that sacbf can read. Its variables are: "
            f"{listed(list(saved)) or 'none'}. Save one network as cells W and b, "
            "or export it with exportONNXNetwork."
        )
    return {**{k: v for k, v in saved.items() if k != holders[0]}, **saved[holders[0]]}


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value]


def _names(value: Any) -> list[str]:
    is_text = isinstance(value, np.ndarray) and value.dtype.kind == "U"
    names = value.ravel().tolist() if is_text else _items(value)
    if not all(isinstance(name, str) for name in names):
        raise InputError("its activations are not text. Save them as char, not as string.")
    return [name.strip() for name in names]


def _is_empty(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not value.size


def _cells(variables: Variables) -> Pairs:
    weights, biases = _items(variables.take("W")), _items(variables.take("b"))
    if len(weights) != len(biases) or not weights:
        raise InputError(f"has {len(weights)} cells in W, but {len(biases)} in b.")
    return [(f"W{{{n}}}", *pair) for n, pair in enumerate(zip(weights, biases, strict=True), 1)]


def _numbered(variables: Variables) -> Pairs:
    found = sorted(
        (int(match[1] or match[2] or match[3]), key)
        for key in variables
        if (match := _NUMBERED.fullmatch(key))
    )
    for (number, key), (following, other) in pairwise(found):
        if following != number + 1 or re.fullmatch(rf"LW\d+_(?!{number}$)\d+", other):
            raise InputError(f"{other} does not follow {key}, so its layers are not one chain.")
    pairs = []
    for number, key in found:
        bias = next((b for b in (f"B{number}", f"b_{number}") if b in variables), f"b{number}")
        pairs.append((key, variables.take(key), variables.take(bias)))
    if extra := [key for key in variables if re.fullmatch(r"(IW|LW|b)[0-9_]+", key)]:
        raise InputError(f"{extra[0]} is outside its chain of layers. Export it to ONNX.")
    return pairs


def _shallow(variables: Variables) -> Pairs:
    first, later, biases = (_items(variables.take(key)) for key in ("IW", "LW", "b"))
    count = len(biases)
    # Column by column, LW{i+1, i} is at place i(count + 1) + 1.
    places = [index * (count + 1) + 1 for index in range(count - 1)]
    if (
        not count
        or (len(first), len(later)) != (count, count**2)
        or not all(map(_is_empty, first[1:]))
        or [at for at, cell in enumerate(later) if not _is_empty(cell)] != places
    ):
        raise InputError("its IW and LW are not one chain of layers with one input.")
    names = ["IW{1}", *(f"LW{{{n + 1},{n}}}" for n in range(1, count))]
    weights = [
        real(n, w) for n, w in zip(names, [first[0], *(later[i] for i in places)], strict=True)
    ]
    return [
        (name, weight, np.zeros(len(weight)) if _is_empty(bias) else bias)
        for name, weight, bias in zip(names, weights, biases, strict=True)
    ]


def _transfer_functions(variables: Variables) -> list[str]:
    """The activations of a `network` object, which must do nothing but weigh, add and activate."""
    layers = _items(variables.take("layers"))
    links = _items(variables.get("inputWeights")) + _items(variables.get("layerWeights"))
    for part in (part for part in layers + links if isinstance(part, dict)):
        for key, plain in (("netInputFcn", "netsum"), ("weightFcn", "dotprod")):
            if _names(part.get(key, plain)) != [plain]:
                raise InputError(f"its {key} is {part[key]}, and only {plain} is supported.")
        if "delays" in part and real("delays", part["delays"]).any():
            raise InputError("it has delays, so it is not a function of one sample.")
    return _names([part.get("transferFcn") if isinstance(part, dict) else None for part in layers])


def _oriented(pairs: Pairs) -> tuple[list[DenseLayer], list[str]]:
    """Weights are [outputs, inputs], unless only their transposes fit together."""
    layers = [
        DenseLayer(name, _matrix(name, w), real(f"the bias of {name}", b).ravel())
        for name, w, b in pairs
    ]
    flipped = [DenseLayer(layer.name, layer.weight.T, layer.bias) for layer in layers]
    if not _fit(layers) and _fit(flipped):
        return flipped, ["The weights are stored as [inputs, outputs], as their shapes show."]
    return layers, []


def _matrix(name: str, value: Any) -> Array:
    weight = np.atleast_2d(real(name, value))
    if weight.size != weight.shape[0] * weight.shape[1]:
        raise InputError(f"{name} has the shape {list(weight.shape)}. Give [outputs, inputs].")
    return weight.reshape(weight.shape[:2])


def _fit(layers: list[DenseLayer]) -> bool:
    return all(len(layer.weight) == len(layer.bias) for layer in layers) and all(
        len(first.weight) == second.weight.shape[1] for first, second in pairwise(layers)
    )
