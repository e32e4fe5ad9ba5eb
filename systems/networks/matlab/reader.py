"""A network from variables that are named as in MATLAB, in one of four arrangements.

- Cells `W` and `b`, perhaps with `act_fcns` or `act`, as verification competitions publish them.
- Arrays `W1`, `b1`, `W2`, `b2` and so on.
- Arrays `IW1_1`, `LW2_1`, `b1`, `x1_step1` and so on, as `genFunction` names them.
- The cells `IW`, `LW` and `b` of a shallow network, alone or in the whole `network` object.
"""

import json
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from systems.errors import InputError, suggestion
from systems.networks.accounting import Accounting
from systems.networks.activations import is_activation
from systems.networks.dense import (
    BARE_WEIGHT_OPTIONS,
    COLUMNS,
    DenseLayer,
    LoadOptions,
    Scaling,
    activation_names,
    chain,
    listed,
    oriented,
    real,
)
from systems.networks.entries import Unreadable, dotted, flatten, joined
from systems.networks.matlab.scaling import Variables, loose_scaling, object_scaling
from systems.networks.network import Network
from systems.networks.tensors import Array
from systems.networks.vocabulary import LAYER, has

_ACTIVATIONS = ("act_fcns", "activation_fcns", "activations", "transferFcn", "transferFcns")
# These names are also used for other things, so they count only with one activation a layer.
_SHORT_ACTIVATIONS = ("act", "acts", "activation")
_CELLS = (("W", "b"), ("weights", "bias"), ("weights", "biases"))
_NUMBERED = re.compile(r"[Ww]_?([0-9]{1,4})|IW(1)(?:_1)?|LW([0-9]{1,4})(?:_[0-9]+)?")
# The properties of a `network` object that describe its training, or repeat what its cells show.
_OBJECT_PROPERTIES = re.compile(
    r"(num|adapt|divide|init|perform|plot|deriv|train|gradient)[A-Z]\w*|\w+Connect|name|version"
    r"|efficiency|sampleTime|biases|inputWeights|layerWeights|revert|hint"
)

StoredLayers = list[tuple[str, Any, Any]]  # The name, the weight and the bias of each layer.


def read_variables(saved: Mapping[str, Any], options: LoadOptions, *, is_matlab: bool) -> Network:
    """The network in a MAT file, or in another file whose arrays have the same names."""
    options.allow("these arrays", *BARE_WEIGHT_OPTIONS)
    accounting = Accounting(options)
    variables, full_names = _variables(saved, options, accounting)
    before: list[Scaling] = []
    after: list[Scaling] = []
    stored = None
    layout = options.weight_layout
    if options.layers is not None and not isinstance(options.layers, str):
        parts = _listed(variables, options.layers)
        # The user has chosen among the layers, so the other numbered ones are left out.
        others = [key for key in variables if re.fullmatch(r"([WwBb]|IW|LW)_?[0-9][0-9_]*", key)]
        accounting.leave_out(full_names[key] for key in others)
        for key in others:
            del variables[key]
    elif "IW" in variables:
        parts = _shallow(variables)
        layout = layout or COLUMNS
        if "layers" in variables:
            stored = _transfer_functions(variables)
            before, after = object_scaling(variables)
            for key in list(filter(_OBJECT_PROPERTIES.fullmatch, variables)):
                del variables[key]
    elif cells := next((pair for pair in _CELLS if set(pair) <= variables.keys()), None):
        parts = _cells(variables, *cells)
    elif "W" in variables:
        parts = _cells(variables, "W", "b")
    else:
        parts = _numbered(variables)
    stored = stored or _stored_activations(variables, len(parts))
    layers = [
        DenseLayer(name, _matrix(name, weight), real(f"the bias of {name}", bias).ravel())
        for name, weight, bias in parts
    ]
    if all(len(x.weight) == x.weight.shape[1] for x in layers) and layout is None:
        layout = _layout_of_square_weights(parts, is_matlab and stored is not None)
    layers, notes = oriented(layers, layout)
    ahead, behind = loose_scaling(variables, layers[0].weight.shape[1])
    if (ahead or behind) and (before or after) and options.scaling:
        raise InputError(
            "stores scaling both in the network and beside it. Leave out the one beside it with "
            "ignore = […], or both with scaling = false."
        )
    unused = {full_names[key]: value for key, value in variables.items()}
    entries = flatten(_from_matlab(unused) if is_matlab else unused) if unused else {}
    notes += accounting.notes(entries, layers, activation_names(len(layers), options, stored))
    if not variables and options.scaling and not (before or after or ahead or behind):
        notes.append("The file stores no input or output scaling, so none is applied.")
    return chain(
        layers, options, stored=stored, before=before + ahead, after=after + behind, notes=notes
    )


def holds_network(saved: Mapping[str, Any]) -> bool:
    """Whether the variables are a network's rather than a log's."""
    is_named = any(re.search(r"weight$|[./](kernel|w)$", name.removesuffix(":0")) for name in saved)
    return is_named or _has_weights(saved) or holds_variables(saved)


def holds_variables(saved: Any) -> bool:
    """Whether the weights are in one of this module's arrangements, at any depth."""
    return isinstance(saved, dict) and bool(_holders(saved, ""))


def _has_weights(value: Mapping[Any, Any]) -> bool:
    keys = set(map(str, value))
    return any(set(pair) <= keys for pair in _CELLS) or any(
        key in ("W", "IW") or _NUMBERED.fullmatch(key) for key in keys
    )


def _holders(struct: Mapping[str, Any], name: str) -> list[str]:
    """The dotted names of the structs that hold weights. The file's top level is named ""."""
    found = [name] if _has_weights(struct) else []
    for key, value in struct.items():
        if isinstance(value, Mapping):
            found += _holders(value, joined(name, key))
    return found


def _variables(
    saved: Mapping[str, Any], options: LoadOptions, accounting: Accounting
) -> tuple[Variables, dict[str, str]]:
    """The fields of the struct that holds the network, and those of the structs around it.

    Each is given under its own short name where that is free, and the second result maps that
    name to the full one.
    """

    def without_ignored(struct: Mapping[str, Any], name: str) -> dict[str, Any]:
        kept = {}
        for key, value in struct.items():
            if not accounting.is_ignored(full := joined(name, key)):
                is_struct = isinstance(value, Mapping)
                kept[str(key)] = without_ignored(value, full) if is_struct else value
        return kept

    top = without_ignored(saved, "")
    holders = _holders(top, "")
    chosen = _chosen_holder(holders, top, options)
    variables = Variables()
    full_names: dict[str, str] = {}

    def gather(struct: Mapping[str, Any], name: str) -> None:
        fields = {joined(name, key): (key, value) for key, value in struct.items()}
        for full, (_, value) in list(fields.items()):
            if isinstance(value, Mapping) and f"{chosen}.".startswith(f"{full}."):
                gather(fields.pop(full)[1], full)
        for full, (key, value) in fields.items():
            # Weights outside the chosen struct must not be taken for its own.
            is_foreign = name != chosen and name in holders
            is_other_network = full in holders or (is_foreign and has(LAYER, key))
            if isinstance(options.layers, str) and is_other_network:
                accounting.leave_out([full])
                continue
            short = f"/{full}" if key in variables or is_foreign else key
            variables[short] = value
            full_names[short] = full

    gather(top, "")
    return variables, full_names


def _chosen_holder(holders: list[str], saved: Mapping[str, Any], options: LoadOptions) -> str:
    if isinstance(options.layers, str):
        if (name := dotted(options.layers)) not in holders:
            raise InputError(f"has no struct '{name}' with weights. {suggestion(name, holders)}")
        return name
    if len(holders) == 1 or "" in holders or (options.layers and not holders):
        return min(holders, key=len, default="")
    if holders:
        choices = listed([f'layers = "{name}"' for name in holders])
        raise InputError(f"holds {len(holders)} networks. Choose one: {choices}.")
    raise InputError(
        "holds no networks that sacbf can read. Its variables are: "
        f"{listed(list(saved)) or 'none'}. Save one network as cells W and b, "
        "or export it with exportONNXNetwork."
    )


def _from_matlab(value: Any) -> Any:
    """MATLAB stores a number as a 1×1 array, and `read_mat` gives None for what it cannot read."""
    if isinstance(value, Mapping):
        return {key: _from_matlab(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_from_matlab(item) for item in value]
    if isinstance(value, np.ndarray) and value.size == 1:
        is_logical = value.dtype == np.uint8 and value.item() in (0, 1)
        return bool(value.item()) if is_logical else value.item()
    if value is None:
        return Unreadable("a string, a table, a function, or a sparse or complex array")
    return value


def _stored_activations(variables: Variables, count: int) -> list[str] | None:
    for key in _ACTIVATIONS:
        if key in variables:
            return _names(variables.take(key))
    for key in _SHORT_ACTIVATIONS:
        entry = flatten(variables.get(key)).get("")
        texts = entry.value if entry else None
        texts = (texts,) if isinstance(texts, str) else texts
        if isinstance(texts, tuple) and len(texts) == count and all(map(is_activation, texts)):
            return _names(variables.take(key))
    return None


def _layout_of_square_weights(parts: StoredLayers, names_activations: bool) -> str | None:
    """`COLUMNS` where the file's conventions fix it, and otherwise None."""
    first_name, _, _ = parts[0]
    is_generated = first_name.startswith("IW")  # MATLAB's genFunction wrote it.
    is_competition = names_activations and first_name == "W{1}"
    # A bias that is a column can only be added to W @ x.
    has_columns = all(np.shape(bias)[1:] == (1,) for _, _, bias in parts)
    return COLUMNS if is_generated or is_competition or has_columns else None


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


def _cells(variables: Variables, weight: str, bias: str) -> StoredLayers:
    weights, biases = (_items(variables.take(key)) for key in (weight, bias))
    if len(weights) != len(biases) or not weights:
        raise InputError(f"has {len(weights)} cells in {weight}, but {len(biases)} in {bias}.")
    pairs = enumerate(zip(weights, biases, strict=True), 1)
    return [(f"{weight}{{{number}}}", *pair) for number, pair in pairs]


def _listed(variables: Variables, names: Sequence[str]) -> StoredLayers:
    """The layers whose weights the user names. The bias of W_out is b_out, and so on."""
    parts = []
    for name in (name.rpartition(".")[2] for name in names):
        if name not in variables:
            raise InputError(f"has no weight '{name}'. {suggestion(name, variables)}")
        candidates = [re.sub(r"^[IL]W([0-9]+).*", r"b\1", name)] + [
            re.sub(r"weights?|kernel|^w|w$", word, name, count=1, flags=re.I)
            for word in ("b", "B", "bias", "biases")
        ]
        weight = variables.take(name)
        bias = next((key for key in candidates if key in variables), candidates[1])
        parts.append((name, weight, variables.take(bias)))
    if not parts:
        raise InputError("layers is empty. List the weights in order.")
    return parts


def _numbered(variables: Variables) -> StoredLayers:
    found = sorted(
        (int(match[1] or match[2] or match[3]), key)
        for key in variables
        if (match := _NUMBERED.fullmatch(key))
    )
    for (number, key), (following, other) in pairwise(found):
        if following != number + 1 or re.fullmatch(rf"LW\d+_(?!{number}$)\d+", other):
            raise InputError(
                f"{other} does not follow {key}, so its layers are not one chain. List those of "
                'one chain in order, as layers = ["…", …], or export the network to ONNX.'
            )
    pairs = []
    for number, key in found:
        bias = next((b for b in (f"B{number}", f"b_{number}") if b in variables), f"b{number}")
        pairs.append((key, variables.take(key), variables.take(bias)))
    if extra := [key for key in variables if re.fullmatch(r"(IW|LW|b)[0-9_]+", key)]:
        raise InputError(
            f"{listed(extra)} is outside its chain of layers. Export the network to ONNX. If it "
            f"is no part of the function, pass ignore = {json.dumps(extra)}."
        )
    return pairs


def _shallow(variables: Variables) -> StoredLayers:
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


def _matrix(name: str, value: Any) -> Array:
    weight = np.atleast_2d(real(name, value))
    if weight.size != weight.shape[0] * weight.shape[1]:
        raise InputError(f"{name} has the shape {list(weight.shape)}. Give [outputs, inputs].")
    return weight.reshape(weight.shape[:2])
