"""Find and prove the allowance: a bound on the filter's rounding error in q, Q and t.

The error bound is sampled over the domain and the input box. A generous multiple of its largest
value is then proved, which takes few boxes and is still far below any useful margin. Samples miss
the thin places where rounding crosses a jump, so the last resort there is the kernel's own bound.
"""

import time
from collections.abc import Iterator

import numpy as np

from certify.results.findings import Finding
from certify.theory.obligations import rounding, rounding_errors
from certify.theory.thresholds import Allowance
from proofs.branch_and_bound.search import Search
from proofs.falsifier import scatter
from proofs.taylor.bounder import Encloser
from proofs.tree import Tree
from proofs.workers import threads
from systems.box import Box, in_words
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node, walk
from systems.problems.problem import Problem

# Multiples of the largest sampled error bound, each with the boxes that its proof may take.
_TRIES = ((2.0**6, 64), (2.0**12, 2048), (2.0**20, 32768))


def _candidates(bounds: dict[str, list[Node]], box: Box) -> Iterator[tuple[Allowance, int]]:
    """Allowances to try in turn, each with the boxes that its proof may take."""
    points = np.vstack([box.centre, scatter(box, 256, np.random.default_rng(0))])
    largest = {}
    for field, errors in bounds.items():
        values = Function(errors, box.names)(points) if errors else np.zeros(1)
        # The kernel adds a tiny term for underflow, so no bound below 2⁻³⁰⁰ could be proved.
        largest[field] = float(values[np.isfinite(values)].max(initial=2.0**-300 * bool(errors)))
    for factor, boxes in _TRIES:
        yield Allowance(**{field: min(factor * e, 1e60) for field, e in largest.items()}), boxes

    factor, boxes = _TRIES[-1]
    with_jumps = {}
    for field, errors in bounds.items():
        if any(node.op in ("where", "floor") for node in walk(errors)):
            most = Encloser(errors, box.names).enclose(box.low[None], box.high[None])[1]
            with_jumps[field] = 1.001 * float(most.max())
    if with_jumps and all(bound < 1e60 for bound in with_jumps.values()):
        sampled = {field: min(factor * e, 1e60) for field, e in largest.items()}
        yield Allowance(**sampled | with_jumps), boxes


def find_allowance(problem: Problem) -> tuple[Allowance, Finding, Tree]:
    """The allowance, the finding on `rounding`, and its tree.

    If no allowance could be proved, it is zero. The other obligations can then still be refuted,
    but no certificate is given.
    """
    began = time.monotonic()
    box = problem.states * problem.inputs
    for allowance, boxes in _candidates(rounding_errors(problem), box):
        search = Search(rounding(problem, allowance))
        with threads(1) as local:
            search.advance(local, boxes)
        if search.proved:
            seconds = time.monotonic() - began
            return (
                allowance,
                Finding("rounding", "proved", "bounds", search.boxes, seconds),
                search.tree(),
            )
    low, high = search.open_boxes(1)
    where = np.vstack([search.stuck, search.violations, 0.5 * (low + high)])[0]
    place = in_words(box.named(where), 6)
    note = (
        f"the barrier, its witness or the terminal set may be undefined or unbounded near {place}. "
        "Make them finite on the whole domain and input box, as with max(x, 1e-6) in a divisor"
    )
    finding = Finding("rounding", "unknown", "bounds", search.boxes, note=note, open_share=1.0)
    return Allowance(), finding, search.tree()
