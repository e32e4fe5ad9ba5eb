"""Einstein summation, written as transposes, products and sums."""

from collections.abc import Sequence

import numpy as np

from systems.networks.onnx.elementwise import combine
from systems.networks.onnx.layers import matmul, reduced
from systems.networks.onnx.shapes import transpose
from systems.networks.tensors import Tensor, TensorLike, move


def einsum(equation: str, operands: Sequence[TensorLike]) -> TensorLike:
    """NumPy's `einsum`. The operands are multiplied from left to right."""
    left, arrow, result = equation.replace(" ", "").partition("->")
    terms = left.split(",")
    if not arrow:
        result = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    # The axes that "..." stands for are given digits as their labels.
    counts = [
        x.ndim - len(term.replace("...", "")) for term, x in zip(terms, operands, strict=True)
    ]
    digits = "0123456789"[: max(counts)]
    terms = [
        t.replace("...", digits[len(digits) - n :]) for t, n in zip(terms, counts, strict=True)
    ]
    result = result.replace("...", digits)
    labelled = list(map(_without_repeated_labels, terms, operands))
    labels, x = labelled[0]
    for at, (other_labels, other) in enumerate(labelled[1:], 2):
        needed = set(result).union(*(later for later, _ in labelled[at:]))
        labels, x = _contracted(labels, x, other_labels, other, needed)
    if summed := [axis for axis, label in enumerate(labels) if label not in result]:
        x = reduced("add", x, summed, keep=False)
    kept = [label for label in labels if label in result]
    return transpose(x, [kept.index(label) for label in result])


def _without_repeated_labels(labels: str, x: TensorLike) -> tuple[str, TensorLike]:
    """A label that stands twice, as in "ii", takes the diagonal."""
    unique = "".join(dict.fromkeys(labels))
    given, wanted = ([unique.index(label) for label in text] for text in (labels, unique))
    return unique, move(x, lambda array: np.einsum(array, given, wanted))


def _contracted(
    labels: str, x: TensorLike, other_labels: str, other: TensorLike, needed: set[str]
) -> tuple[str, TensorLike]:
    """The product of two operands of `einsum`, summed over the labels that are not needed."""
    if isinstance(x, np.ndarray) and isinstance(other, Tensor):
        return _contracted(other_labels, other, labels, x, needed)
    both = "".join(dict.fromkeys(labels + other_labels))

    def spread(text: str, value: TensorLike, order: str) -> TensorLike:
        missing = [axis for axis, label in enumerate(order) if label not in text]
        value = transpose(value, [text.index(label) for label in order if label in text])
        return move(value, lambda array: np.expand_dims(array, missing))

    shared = set(labels) & set(other_labels)
    if isinstance(other, np.ndarray) and other.ndim == 2 and len(shared) == 1:
        (inner,) = shared
        if inner not in needed:  # It is a dense layer.
            rest, outer = (text.replace(inner, "") for text in (labels, other_labels))
            weight = spread(other_labels, other, inner + outer)
            return rest + outer, matmul(spread(labels, x, rest + inner), weight)
    product = combine("mul", spread(labels, x, both), spread(other_labels, other, both))
    if summed := [axis for axis, label in enumerate(both) if label not in needed]:
        product = reduced("add", product, summed, keep=False)
    return "".join(label for label in both if label in needed), product
