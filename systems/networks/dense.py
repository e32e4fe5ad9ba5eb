"""A chain of dense layers from bare weights, with the activations and scaling that go with them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.io.files import located
from systems.networks.activations import named
from systems.networks.network import MAX_INPUTS, Network, input_vector, precision_notes
from systems.networks.tensors import Array

# The two layouts of a weight, each named by the product in which it is used.
COLUMNS = "W @ x"  # The weight is [outputs, inputs].
ROWS = "x @ W"  # The weight is [inputs, outputs].

BARE_WEIGHT_OPTIONS = ("activation", "output_activation", "layers", "scaling", "ignore", "layout")
OTHER_FORMS = (
    "For any form but a chain of dense layers, pass the live module to load_network, or export "
    "it to ONNX."
)


@dataclass(frozen=True)
class LoadOptions:
    """The options of `load_network`."""

    activation: str | Sequence[str] | None = None
    output_activation: str | None = None
    layers: str | Sequence[str] | None = None
    scaling: bool = True
    inputs: int | Sequence[int] | None = None
    ignore: str | Sequence[str] | None = None
    layout: str | None = None

    def __post_init__(self) -> None:
        for option in ("layers", "ignore"):
            value = getattr(self, option) or []
            if not isinstance(value, Sequence) or not all(isinstance(x, str) for x in value):
                raise InputError(f"{option} must be a name, or a list of names.")
        if self.layout is not None and self.weight_layout is None:
            raise InputError(
                f'layout is {self.layout!r}. Give "{COLUMNS}" for weights [outputs, inputs], '
                f'or "{ROWS}" for weights [inputs, outputs].'
            )

    @property
    def weight_layout(self) -> str | None:
        """`COLUMNS` or `ROWS`, if the user stated one. Spaces and capitals do not matter."""
        return {"w@x": COLUMNS, "x@w": ROWS}.get(str(self.layout).replace(" ", "").lower())

    def allow(self, kind: str, *names: str) -> None:
        """Refuse every option but `names`, since it would have no effect on this kind."""
        for option in fields(self):
            if option.name not in names and getattr(self, option.name) is not option.default:
                raise InputError(f"{option.name} does not apply to {kind}. Remove it.")


@dataclass(frozen=True)
class DenseLayer:
    """The map x ↦ weight @ x + bias."""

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
    """The value, which must be a number or an array of finite real numbers."""
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**53):
        value = np.array(float(value))
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiu" or not value.size:
        raise InputError(f"{name} is not an array of real numbers. Save it as one.")
    if not np.isfinite(value).all():
        raise InputError(f"{name} holds a NaN or an infinity. Check the training.")
    return value


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def oriented(
    layers: Sequence[DenseLayer], layout: str | None, *, in_order: bool = True
) -> tuple[list[DenseLayer], list[str]]:
    """Stored layers with their weights as [outputs, inputs], and a note if they were not so.

    Without a `layout`, the shapes must show it. Square weights fit both ways, and show nothing.
    """
    readings = {
        COLUMNS: list(layers),
        ROWS: [DenseLayer(layer.name, layer.weight.T, layer.bias) for layer in layers],
    }
    fitting = [name for name, reading in readings.items() if _fit(reading, in_order)]
    if layout is None and len(fitting) == 2:
        if not all(np.array_equal(layer.weight, layer.weight.T) for layer in layers):
            raise InputError(
                "its weights are all square, so their shapes do not show how they are applied. "
                f'State it: layout = "{COLUMNS}" if they are [outputs, inputs], or '
                f'layout = "{ROWS}" if they are [inputs, outputs].'
            )
    elif layout is not None and fitting and layout not in fitting:
        raise InputError(
            f"its weights do not fit their biases as {layout}. If they are applied as "
            f'{fitting[0]}, state layout = "{fitting[0]}".'
        )
    if (layout or next(iter(fitting), COLUMNS)) == ROWS:
        return readings[ROWS], [f"The weights are read as [inputs, outputs], for {ROWS}."]
    return readings[COLUMNS], []


def _fit(layers: Sequence[DenseLayer], in_order: bool) -> bool:
    """Whether each weight fits its bias and, if the layers are in order, the next weight."""
    pairs = pairwise(layers if in_order else [])
    return all(len(layer.weight) == len(layer.bias) for layer in layers) and all(
        len(first.weight) == second.weight.shape[1] for first, second in pairs
    )


def chain(
    layers: Sequence[DenseLayer],
    options: LoadOptions,
    *,
    stored: Sequence[str] | None = None,
    before: Sequence[Scaling] = (),
    after: Sequence[Scaling] = (),
    notes: Sequence[str] = (),
    precisions: Collection[str] = (),
) -> Network:
    """The network. `stored` has the activation of each layer, if the file names them.

    `before` and `after` are the stored scaling. `precisions` names types that NumPy has widened.
    """
    names = activation_names(len(layers), options, stored)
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
    return Network(count, node, (*remarks, *notes, *precision_notes([*kinds, *precisions])))


def activation_names(count: int, options: LoadOptions, stored: Sequence[str] | None) -> list[str]:
    """The activation of each of `count` layers. Stated ones must agree with stored ones."""
    hidden = options.activation
    last = options.output_activation
    if stored is not None:
        if len(stored) != count:
            raise InputError(f"has {count} layers, but names {len(stored)} activations.")
        if hidden is None and last is None:
            return list(stored)
    elif hidden is None and count > 1:
        raise InputError(
            "holds weights, and does not say which activation follows each. State it: "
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
    """Like `constants`, for numbers that are divided by."""
    if not values.all():
        raise InputError("it divides by zero. Remove the constant input, or pass scaling = false.")
    return constants(x, values)


def shown(values: Array) -> str:
    return "[" + listed([f"{value:.6g}" for value in values.ravel()[:1000]]) + "]"


def standardising(means: Array, ranges: Array, inputs: int) -> tuple[Scaling, list[Scaling]]:
    """NNet's scaling: a mean and a range for each input, and perhaps one more for all outputs."""
    means = means.ravel()
    ranges = ranges.ravel()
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
