"""The NNet text format, in which the ACAS Xu networks were published. It is always ReLU."""

from itertools import pairwise

import numpy as np

from systems.arrays import Floats
from systems.errors import InputError
from systems.io.text import unicode_encoding
from systems.networks.dense import DenseLayer, LoadOptions, chain, clipping, standardising
from systems.networks.network import Network


def read_nnet(content: bytes, options: LoadOptions) -> Network:
    text = content.decode(unicode_encoding(content), errors="replace")
    lines = (
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip() and not line.startswith("//")
    )

    def row(what: str, *lengths: int) -> Floats:
        number, line = next(lines, (0, ""))
        try:
            values = np.array(line.strip().removesuffix(",").split(","), dtype=np.float64)
        except ValueError:
            values = np.array([np.nan])
        if len(values) not in (lengths or [len(values)]) or not np.isfinite(values).all():
            place = f"line {number}" if number else "the end"
            count = f"{lengths[0]} " if lengths else ""
            raise InputError(f"{place}: expected {what}, as {count}finite number(s).")
        return values

    count, inputs, outputs, _ = map(int, row("the counts", 4))
    sizes = [int(size) for size in row("the sizes of the layers", count + 1)]
    if count < 1 or min(sizes) < 1 or (sizes[0], sizes[-1]) != (inputs, outputs):
        raise InputError(
            f"its sizes {sizes[:20]} do not fit {inputs} inputs and {outputs} outputs."
        )
    row("a flag")
    limits = clipping(row("the least inputs", inputs), row("the largest inputs", inputs))
    means, ranges = (row(what, inputs + 1, inputs) for what in ("the means", "the ranges"))
    layers = []
    for number, (width, height) in enumerate(pairwise(sizes), 1):
        weight = np.array([row(f"weights of layer {number}", width) for _ in range(height)])
        bias = np.concatenate([row(f"a bias of layer {number}", 1) for _ in range(height)])
        layers.append(DenseLayer(str(number), weight, bias))
    if extra := next(lines, None):
        raise InputError(f"line {extra[0]}: expected the end, after the last layer.")
    ahead, behind = standardising(means, ranges, inputs)
    stored = [*["relu"] * (count - 1), "linear"]
    return chain(layers, options, stored=stored, before=[limits, ahead], after=behind)
