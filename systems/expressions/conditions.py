"""Comparisons joined by `and` and `or`, as they appear in constraints and in `where`."""

from typing import Literal, NamedTuple

from systems.expressions import graph
from systems.expressions.graph import Node


class Relation(NamedTuple):
    """`smaller <= larger`, or `smaller < larger` if it is strict."""

    smaller: Node
    larger: Node
    strict: bool


class Junction(NamedTuple):
    word: Literal["and", "or"]
    parts: tuple["Predicate", ...]


Predicate = Relation | Junction


def constraint_functions(predicate: Predicate) -> list[Node]:
    """Nodes that are all <= 0 exactly where a predicate with no strict inequality holds."""
    if isinstance(predicate, Relation):
        return [predicate.smaller - predicate.larger]
    parts = [constraint_functions(part) for part in predicate.parts]
    if predicate.word == "and":
        return [node for part in parts for node in part]
    return [graph.reduce("min", [graph.reduce("max", part) for part in parts])]


def choice(predicate: Predicate, if_true: Node, if_false: Node) -> Node:
    """`if_true` where the predicate holds, and `if_false` elsewhere."""
    if isinstance(predicate, Relation):
        if predicate.strict:
            return graph.where(predicate.larger - predicate.smaller, if_true, if_false)
        return graph.where(predicate.smaller - predicate.larger, if_false, if_true)
    for part in reversed(predicate.parts):
        if predicate.word == "and":
            if_true = choice(part, if_true, if_false)
        else:
            if_false = choice(part, if_true, if_false)
    return if_true if predicate.word == "and" else if_false
