"""A chain of dense layers from bare weights, with the activations and scaling that go with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.io.files import located
from systems.networks.activations import named
from systems.networks.network import MAX_INPUTS, Network, input_vector, precision_notes
from systems.networks.tensors import Array


@dataclass(frozen=True)
class LoadOptions:
    """The options of `load_network`."""

    activation: str | Sequence[str] | None = None
    output_activation: str | None = None
    layers: str | Sequence[str] | None = None
    scaling: bool = True
    inputs: int | Sequence[int] | None = None

    def allow(self, kind: str, *names: str) -> None:
        """An option that would have no effect is an error."""
        for option in fields(self):
            if option.name not in names and getattr(self, option.name) is not option.default:
                raise InputError(f"{option.name} does not apply to {kind}. Remove it.")


@dataclass(frozen=True)
class DenseLayer:
    name: str
    weight: Array  # [outputs, inputs]
    bias: Array


@dataclass(frozen=True)
class Scaling:
    """One step ahead of the first layer, or after the last."""

    description: str
    apply: Callable[[Node], Node]
    inputs: int | None = None  # How many values it takes, if it drops some.


def real(name: str, value: Any) -> Array:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiu" or not value.size:
        raise InputError(f"{name} is not an array of real numbers. Save it as one.")
    if not np.isfinite(value).all():
        raise InputError(f"{name} holds a NaN or an infinity. Check the training.")
    return value


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def chain(
    layers: Sequence[DenseLayer],
    options: LoadOptions,
    *,
    stored: Sequence[str] | None = None,
    before: Sequence[Scaling] = (),
    after: Sequence[Scaling] = (),
    notes: Sequence[str] = (),
) -> Network:
    """The network. `stored` has the activation of each layer, if the file names them."""
    names = _activations(len(layers), options, stored)
    told = ", ".join(f"{x.name} ({name})" for x, name in zip(layers, names, strict=True))
    origin = "as the file names them" if stored else "as stated, since the file records none"
    remarks = [f"The layers are applied in this order, with activations {origin}: {told}."]
    for side, steps in (("input", before), ("output", after)):
        verb = "is applied" if options.scaling else "is left out, as was asked"
        remarks += [f"The stored {side} scaling {verb}: {step.description}." for step in steps]
    if not options.scaling:
        before = after = ()
    count = next((step.inputs for step in before if step.inputs), layers[0].weight.shape[1])
    if count > MAX_INPUTS:
        raise InputError(f"has more than the limit of {MAX_INPUTS:,} inputs.")
    node = input_vector(count)
    for step in before:
        with located("its input scaling"):
            node = step.apply(node)
    for layer, name in zip(layers, names, strict=True):
        with located(f"layer {layer.name}"):
            node = named(name)(graph.affine(node, layer.weight, layer.bias))
    for step in after:
        with located("its output scaling"):
            node = step.apply(node)
    kinds = [layer.weight.dtype.name for layer in layers if layer.weight.dtype.kind == "f"]
    return Network(count, node, (*remarks, *notes, *precision_notes(kinds)))


def _activations(count: int, options: LoadOptions, stored: Sequence[str] | None) -> list[str]:
    hidden, last = options.activation, options.output_activation
    if stored is not None:
        if len(stored) != count:
            raise InputError(f"has {count} layers, but names {len(stored)} activations.")
        if hidden is None and last is None:
            return list(stored)
    elif hidden is None and count > 1:
        raise InputError(
            "holds weights, and does not say which activation joins them. State it: "
            'activation="tanh" in load_network, --activation in `sacbf inspect`, or in [networks] '
            'net = { file = "…", activation = "tanh" }.'
        )
    names = (
        [hidden] * (count - 1) if isinstance(hidden, str) else list(hidden or (stored or [])[:-1])
    )
    if len(names) != count - 1 or not all(isinstance(name, str) for name in [*names, last or ""]):
        raise InputError(
            f"has {count - 1} hidden layer(s). Give activation as one name, or as one for each; "
            "the last layer takes output_activation."
        )
    names.append(last or (stored[-1] if stored else "linear"))
    x = graph.variable("x")
    if stored and any(named(a)(x) is not named(b)(x) for a, b in zip(names, stored, strict=True)):
        raise InputError(
            f"names its own activations ({listed(stored)}), and they differ from those stated. "
            "Remove the stated ones."
        )
    return names


def constants(x: Node, values: Array) -> Node:
    """One number for each element of `x`, or one for all."""
    if values.size not in (1, x.width):
        raise InputError(f"it has {values.size} numbers for {x.width} values.")
    return graph.constant(values)


def divisors(x: Node, values: Array) -> Node:
    if not values.all():
        raise InputError("it divides by zero. Remove the constant input, or pass scaling = false.")
    return constants(x, values)


def shown(values: Array) -> str:
    return "[" + listed([f"{value:.6g}" for value in values.ravel()[:1000]]) + "]"


def standardising(means: Array, ranges: Array, inputs: int) -> tuple[Scaling, list[Scaling]]:
    """NNet's scaling: a mean and a range for each input, and perhaps one more for all outputs."""
    means, ranges = means.ravel(), ranges.ravel()
    if len(means) != len(ranges) or len(means) not in (inputs, inputs + 1):
        raise InputError(f"has {len(means)} means and {len(ranges)} ranges for {inputs} inputs.")
    ahead = Scaling(
        f"(x − {shown(means[:inputs])}) / {shown(ranges[:inputs])}",
        lambda x: (x - constants(x, means[:inputs])) / divisors(x, ranges[:inputs]),
    )
    behind = Scaling(
        f"y · {ranges[-1]:.6g} + {means[-1]:.6g}",
        lambda y: y * float(ranges[-1]) + float(means[-1]),
    )
    return ahead, [behind] if len(means) > inputs else []


def clipping(low: Array, high: Array) -> Scaling:
    return Scaling(
        f"x clipped to between {shown(low)} and {shown(high)}",
        lambda x: graph.clip(x, constants(x, low), constants(x, high)),
    )
