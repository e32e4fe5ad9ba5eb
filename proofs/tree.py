"""Split trees: how a box was divided, and which of the pieces are closed.

A tree is an array of codes, level by level, with the root first:

| code   | the node is                                                     |
|--------|-----------------------------------------------------------------|
| r >= 0 | a closed leaf, which uses row r of the obligation's choices     |
| −1     | an open leaf                                                    |
| −2 − i | halved in variable i                                            |

The halves of the k-th split node are nodes 2k + 1 and 2k + 2. No box is stored: each follows from
the root, and two halves share their face, so the leaves of a well-formed tree cover the root.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems.arrays import Bools, Floats, Ints
from systems.box import Box

Tree = NDArray[np.int32]

OPEN = -1
MAX_HALVINGS = 100  # A tree may be this many levels deep for each variable of its box.


class MalformedTreeError(ValueError):
    """The codes do not describe a division of the box."""


class Boxes(NamedTuple):
    """Some nodes of a tree, with their boxes."""

    nodes: Ints
    low: Floats
    high: Floats

    def only(self, rows: slice | Bools) -> "Boxes":
        """These rows alone."""
        return Boxes(self.nodes[rows], self.low[rows], self.high[rows])


def root() -> Tree:
    """The tree of a box that is neither split nor closed."""
    return np.array([OPEN], dtype=np.int32)


def first_halves(codes: Tree, roots: int = 1) -> Tree:
    """For each split node, the index of its first half."""
    return np.asarray(roots - 2 + 2 * np.cumsum(codes < OPEN, dtype=np.int32))


def halves(low: Floats, high: Floats, axes: Ints | Tree) -> tuple[Floats, Floats]:
    """Rows 2i and 2i + 1 are the halves of box i along axes[i]."""
    low, high = np.repeat(low, 2, axis=0), np.repeat(high, 2, axis=0)
    rows = 2 * np.arange(len(axes))
    high[rows, axes] = low[rows + 1, axes] = 0.5 * (low[rows, axes] + high[rows, axes])
    return low, high


def validate(tree: Tree, splittable: int) -> None:
    """Refuse codes that are no full binary tree over the first `splittable` variables."""
    split = np.flatnonzero(tree < OPEN)
    if tree.shape != (1 + 2 * len(split),):
        raise MalformedTreeError("it has leaves missing, or too many")
    if np.any(split > 2 * np.arange(len(split))):
        raise MalformedTreeError("some of its nodes do not hang from the root")
    if tree.min() < -1 - splittable:
        raise MalformedTreeError("it splits a variable that may not be split")


def leaves(tree: Tree, box: Box, splittable: int, batch: int) -> Iterator[Boxes]:
    """Every leaf, open or closed, at most `batch` at a time and in little memory."""
    validate(tree, splittable)
    first = first_halves(tree)
    stack = [(0, Boxes(np.zeros(1, np.int64), box.low[None], box.high[None]))]
    while stack:
        depth, boxes = stack.pop()
        if depth > MAX_HALVINGS * len(box):
            raise MalformedTreeError("it is too deep")
        inner = tree[boxes.nodes] < OPEN
        if not inner.all():
            yield boxes.only(~inner)
        nodes, low, high = boxes.only(inner)
        below = Boxes(
            (first[nodes, None] + np.arange(2)).ravel(), *halves(low, high, -2 - tree[nodes])
        )
        for start in range(0, len(below.nodes), batch):
            stack.append((depth + 1, below.only(slice(start, start + batch))))


def share(box: Box, low: Floats, high: Floats) -> float:
    """The part of the box's volume that these boxes make up."""
    wide = box.width > 0
    return float(np.prod((high - low)[:, wide] / box.width[wide], axis=1).sum())
