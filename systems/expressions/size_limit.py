"""The limit on the size of a graph, which a short file could otherwise make huge."""

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node

MAX_OPERATIONS = 500_000
MAX_NUMBERS = 2**28


class SizeLimit:
    """Counts what one problem or one stored graph builds."""

    def __init__(self) -> None:
        self.operations = 0
        self.numbers = 0

    def spend(self, operations: int, numbers: int = 0) -> None:
        self.operations += operations
        self.numbers += numbers
        if self.operations > MAX_OPERATIONS or self.numbers > MAX_NUMBERS:
            raise InputError(
                f"the graph grows beyond the limits of {MAX_OPERATIONS:,} operations and "
                f"{MAX_NUMBERS:,} numbers. Use fewer actions, or name repeated parts in [define]."
            )

    def spend_copies(self, output: Node, copies: int = 1) -> None:
        """Pay for a graph before its variables are substituted."""
        nodes = graph.walk([output])
        self.spend(copies * len(nodes), copies * sum(map(size, nodes)))


def size(node: Node) -> int:
    return node.width + sum(part.size for part in node.data)
