"""A chain of dense layers from entries such as `fc1.weight` or `Dense_0.kernel`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from systems.errors import InputError, suggestion
from systems.networks.accounting import Accounting, is_trainer_state
from systems.networks.dense import (
    COLUMNS,
    OTHER_FORMS,
    ROWS,
    DenseLayer,
    LoadOptions,
    Scaling,
    activation_names,
    chain,
    listed,
    oriented,
    real,
)
from systems.networks.entries import Entry, dotted
from systems.networks.layer_order import ordered, require_activations_between
from systems.networks.network import Network

MAX_LAYERS = 200

# What a library calls a layer's weight, with its name for the bias and its layout. PyTorch
# writes `weight`, Flax and Keras `kernel`. Haiku writes `w`, and so does many a script.
_CONVENTIONS = {
    "weight": ("bias", COLUMNS),
    "kernel": ("bias", ROWS),
    "w": ("b", None),
    "W": ("b", None),
}


@dataclass(frozen=True)
class StoredLayer:
    """The names of a layer's two entries, and the layout that its library fixes, if any."""

    weight: str
    bias: str
    layout: str | None


def stored_layers(entries: Mapping[str, Entry]) -> dict[str, StoredLayer]:
    found: dict[str, StoredLayer] = {}
    for name, entry in entries.items():
        layer, _, last = name.rpartition(".")
        if last in _CONVENTIONS and isinstance(entry.value, np.ndarray) and entry.value.ndim == 2:
            bias, layout = _CONVENTIONS[last]
            found.setdefault(layer, StoredLayer(name, name.removesuffix(last) + bias, layout))
    return found


def read_layers(
    saved: Mapping[str, Entry],
    options: LoadOptions,
    *,
    after: Sequence[Scaling] = (),
    notes: Sequence[str] = (),
    precisions: Collection[str] = (),
    stored: Sequence[str] | None = None,
) -> Network:
    """The network among a file's entries. The keywords are passed on to `dense.chain`."""
    accounting = Accounting(options)
    entries = {name: entry for name, entry in saved.items() if not accounting.is_ignored(name)}
    available = stored_layers(entries)
    # The moments of an optimiser may have the names and the shapes of the layers.
    outside = {name: layer for name, layer in available.items() if not is_trainer_state(name)}
    if options.layers is None and outside:
        available = outside
    names = chosen_layers(available, options.layers)
    if not 0 < len(names) <= MAX_LAYERS:
        scope = f" in {options.layers}" if options.layers else ""
        raise InputError(
            f"has {len(names)} dense layers{scope}, and needs from 1 to {MAX_LAYERS}. Its "
            f"entries are: {listed(list(entries)) or 'none'}. {OTHER_FORMS}"
        )
    chosen = {name: available[name] for name in names}
    containers = {name: entries[layer.weight].container for name, layer in chosen.items()}
    layers, layout_notes = _in_order(entries, chosen, containers, options)
    if isinstance(options.activation, str) and stored is None:
        require_activations_between(layers)
    used = {key for layer in chosen.values() for key in (layer.weight, layer.bias)}
    others = _of_other_networks(entries, available, names)
    accounting.leave_out(others)
    used.update(others)
    # A file's top level is a state dictionary only if it holds nothing but arrays.
    is_bare = all(isinstance(entry.value, np.ndarray) for entry in entries.values())
    left_out = accounting.notes(
        {name: entry for name, entry in entries.items() if name not in used},
        layers,
        activation_names(len(layers), options, stored),
        state_dicts={name for name in containers.values() if name or is_bare},
    )
    remarks = [*layout_notes, *left_out, *notes]
    return chain(layers, options, stored=stored, after=after, notes=remarks, precisions=precisions)


def chosen_layers(available: Collection[str], chosen: str | Sequence[str] | None) -> list[str]:
    """The full names of the layers that the option `layers` asks for."""
    if chosen is None:
        return list(available)
    if isinstance(chosen, str):
        module = dotted(chosen)
        outermost = [name for name in available if f"{name}.".startswith(f"{module}.")]
        return outermost or [name for name in available if f".{module}." in f".{name}."]
    names = []
    for name in map(dotted, chosen):
        endings = [full for full in available if full.endswith(f".{name}")]
        if name not in available and len(endings) != 1:
            raise InputError(f"has no dense layer '{name}'. {suggestion(name, available)}")
        names.append(name if name in available else endings[0])
    return names


def _in_order(
    entries: Mapping[str, Entry],
    chosen: Mapping[str, StoredLayer],
    containers: Mapping[str, str],
    options: LoadOptions,
) -> tuple[list[DenseLayer], list[str]]:
    """The layers, with weights [outputs, inputs], and what to note about their layout."""
    layers = []
    for name, layer in chosen.items():
        weight = real(layer.weight, entries[layer.weight].value)
        layout = options.weight_layout or layer.layout
        if layer.bias in entries and entries[layer.bias].value is not None:
            bias = real(layer.bias, np.asarray(entries[layer.bias].value)).ravel()
        elif layout is None:
            raise InputError(
                f"{layer.weight} has no bias that would show its layout. State it, as "
                f'layout = "{COLUMNS}" or layout = "{ROWS}".'
            )
        else:
            bias = np.zeros(weight.shape[layout == ROWS])
        layers.append(DenseLayer(name, weight, bias))
    conventions = {layer.layout for layer in chosen.values()}
    convention = conventions.pop() if len(conventions) == 1 else None
    layers, notes = oriented(layers, options.weight_layout or convention, in_order=False)
    if options.layers is None or isinstance(options.layers, str):
        return ordered(layers, containers), notes
    by_name = {layer.name: layer for layer in layers}
    return [by_name[name] for name in chosen_layers(by_name, options.layers)], notes


def _of_other_networks(
    entries: Mapping[str, Entry], available: Mapping[str, StoredLayer], chosen: Collection[str]
) -> list[str]:
    """The entries that the choice of layers leaves out: other layers, and modules with no other."""

    def modules(layers: Collection[str]) -> set[str]:
        parts = [layer.split(".") for layer in layers]
        return {".".join(part[:end]) for part in parts for end in range(1, len(part) + 1)}

    others = [name for name in available if name not in chosen]
    foreign = modules(others) - modules(chosen)
    keys = {key for name in others for key in (available[name].weight, available[name].bias)}
    return [name for name in entries if name in keys or modules([name]) & foreign]
