"""The NNet text format, in which the ACAS Xu networks were published. It is always ReLU.

The ARCH-COMP benchmarks use a variant: the last layer's size may be repeated, and a line of
limits or of scaling that does not apply holds only a 0.
"""

from itertools import pairwise

import numpy as np

from systems.arrays import Floats
from systems.errors import InputError
from systems.io.text import unicode_encoding
from systems.networks.dense import DenseLayer, LoadOptions, Scaling, chain, clipping, standardising
from systems.networks.network import Network


def read_nnet(content: bytes, options: LoadOptions) -> Network:
    text = content.decode(unicode_encoding(content), errors="replace")
    lines = (
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not line.startswith("//")
    )

    def row(what: str, *lengths: int, may_be_zero: bool = False) -> Floats:
        number, line = next(lines, (0, ""))
        try:
            values = np.array(line.strip().removesuffix(",").split(","), dtype=np.float64)
        except ValueError:
            values = np.array([np.nan])
        if may_be_zero and values.tolist() == [0]:
            return values
        if len(values) not in (lengths or [len(values)]) or not np.isfinite(values).all():
            place = f"line {number}" if number else "the end"
            count = f"{lengths[0]} " if lengths else ""
            raise InputError(f"{place}: expected {what}, as {count}finite number(s).")
        return values

    count, inputs, outputs, _ = map(int, row("the counts", 4))
    sizes = [int(size) for size in row("the sizes of the layers", count + 1, count + 2)]
    if len(sizes) == count + 2 and sizes[-2:] == [outputs, outputs]:
        sizes.pop()
    if (
        count < 1
        or len(sizes) != count + 1
        or min(sizes) < 1
        or (sizes[0], sizes[-1]) != (inputs, outputs)
    ):
        raise InputError(
            f"its sizes {sizes[:20]} do not fit {inputs} inputs and {outputs} outputs."
        )
    row("a flag")

    def header_pair(first: str, second: str, *lengths: int) -> tuple[Floats, Floats]:
        upper, lower = (row(what, *lengths, may_be_zero=True) for what in (first, second))
        if len(upper) != len(lower):
            raise InputError(f"has {len(upper)} values for {first} and {len(lower)} for {second}.")
        return upper, lower

    low, high = header_pair("the least inputs", "the largest inputs", inputs)
    means, ranges = header_pair("the means", "the ranges", inputs + 1, inputs)
    layers = []
    for number, (width, height) in enumerate(pairwise(sizes), 1):
        weight = np.array([row(f"weights of layer {number}", width) for _ in range(height)])
        bias = np.concatenate([row(f"a bias of layer {number}", 1) for _ in range(height)])
        layers.append(DenseLayer(str(number), weight, bias))
    if extra := next(lines, None):
        raise InputError(f"line {extra[0]}: expected the end, after the last layer.")
    before: list[Scaling] = []
    after: list[Scaling] = []
    notes = []
    if low.any() or high.any():
        before.append(clipping(low, high))
    else:
        notes.append("The header's input limits are placeholders, so no input is clipped.")
    if means.any() or ranges.any():
        ahead, after = standardising(means, ranges, inputs)
        before.append(ahead)
    else:
        notes.append("The header's means and ranges are placeholders, so no scaling is applied.")
    stored = [*["relu"] * (count - 1), "linear"]
    return chain(layers, options, stored=stored, before=before, after=after, notes=notes)
