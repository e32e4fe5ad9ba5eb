"""The native back end as Python sees it."""

import sys
import threading
from collections.abc import Sequence

import numpy as np

from proofs.obligation import Obligation, Verdicts
from proofs.taylor import kernel
from proofs.taylor import layout as at
from proofs.taylor.tape import Tape
from systems import graph
from systems.arrays import Floats, Ints
from systems.graph import Node

_ELEMENTS = 1536  # Boxes times the widest layer in one pass: long loops that still fit the cache.
_MOST_BOXES = 128
_MOST_FLOATS = 2**24
_BATCH_FLOATS = 2**23  # The storage that one batch writes in all, which takes about 20 ms.

_local = threading.local()


def _workspace(size: int) -> Floats:
    """This thread's storage. It is kept, since fresh pages cost more than a small batch does."""
    if len(getattr(_local, "work", ())) < size:
        _local.work = np.empty(size)
    return np.asarray(_local.work)


def _require_default_arithmetic() -> None:
    small, one = sys.float_info.min, float(len("1"))
    if not (small / 4 * 4 == small and one + small == one and one - small == one):
        raise FloatingPointError(
            "Some library has changed the rounding mode or flushes subnormal numbers to zero, so "
            "no bound can be trusted. Certify in a process that does not load it."
        )


class Encloser:
    """Rigorous bounds on scalar `outputs`, over boxes of the variables `free`."""

    def __init__(
        self, outputs: Sequence[Node], free: Sequence[str], parameters: Sequence[str] = ()
    ) -> None:
        self.tape = Tape(outputs, free, parameters)
        widest = int(self.tape.steps[:, at.WIDTH].max())
        self.boxes = max(1, min(_MOST_BOXES, _ELEMENTS // widest, _MOST_FLOATS // self.tape.size))

    def enclose(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Lower and upper bounds [boxes, outputs], both NaN where an output may be undefined."""
        least, most, _ = self.run(low, high, np.empty((len(low), 0)))
        return least, most

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The same for a tape with no free variable, at rows of its parameters."""
        nothing = np.empty((len(points), 0))
        least, most, _ = self.run(nothing, nothing, points)
        return least, most

    def run(
        self,
        low: Floats,
        high: Floats,
        parameters: Floats,
        premises: int = -1,
        entangled: bool = False,
    ) -> tuple[Floats, Floats, Verdicts]:
        _require_default_arithmetic()
        tape, count = self.tape, len(low)
        if not (
            low.shape == high.shape == (count, len(tape.free))
            and parameters.shape == (count, len(tape.parameters))
        ):
            raise ValueError("The boxes do not have the tape's variables.")
        boxes = max(1, min(self.boxes, count))
        # The kernel takes whole passes, so the last box is repeated to fill one.
        rows = np.minimum(np.arange(-(-count // boxes) * boxes), count - 1)
        inputs = [np.ascontiguousarray(part[rows], np.float64) for part in (low, high, parameters)]
        least, most = np.full((2, len(rows), len(tape.outputs)), np.nan)
        closed, alarm = np.zeros(len(rows), np.bool_), np.zeros(len(rows))
        scores = np.zeros((len(rows), len(tape.free) + 1))
        program = tape.steps, tape.numbers, tape.quadratic, tape.outputs, premises, entangled
        work = _workspace(boxes * tape.size)
        kernel.run(*program, *inputs, work, boxes, least, most, closed, scores, alarm)
        verdicts = Verdicts(closed[:count], scores[:count, :-1], scores[:count, -1], alarm[:count])
        return least[:count], most[:count], verdicts


class TaylorBounder:
    """Decides boxes of one obligation, with outward rounding."""

    def __init__(self, obligation: Obligation) -> None:
        box, used = obligation.box, graph.variables(obligation.outputs)
        # A variable of no width, or of no effect, needs no place in the polynomials.
        self._free = (box.width > 0) & np.array([name in used for name in box.names])
        names = np.array(box.names)
        parameters = [*names[~self._free], *obligation.choice_names]
        self._encloser = Encloser(obligation.outputs, list(names[self._free]), parameters)
        self._obligation = obligation
        passes = self._encloser.boxes
        self.batch = passes * max(1, min(_BATCH_FLOATS // self._encloser.tape.size, 8192) // passes)
        shared = set(graph.walk(obligation.premises)) & set(graph.walk(obligation.claims))
        self._entangled = any(node.args and node.op != "concat" for node in shared)

    def decide(self, low: Floats, high: Floats, rows: Ints) -> Verdicts:
        free, obligation = self._free, self._obligation
        parameters = np.hstack([low[:, ~free], obligation.table[rows]])
        _, _, verdicts = self._encloser.run(
            low[:, free], high[:, free], parameters, len(obligation.premises), self._entangled
        )
        scores = np.full(low.shape, -np.inf)
        scores[:, free] = verdicts.scores
        return verdicts._replace(scores=scores)
