"""The native back end as Python sees it."""

import numpy as np

from proofs.obligation import Obligation, Verdicts
from proofs.taylor.encloser import Encloser
from proofs.taylor.lanes import LANES
from proofs.taylor.relu_tables import relu_networks
from proofs.taylor.rewriting import branches, parts, with_differences
from proofs.taylor.scenario_form import second_order_form
from proofs.taylor.second_order import SecondOrderBounder
from systems.arrays import Floats, Ints
from systems.expressions import graph
from systems.expressions.graph import Node

__all__ = ["Encloser", "TaylorBounder"]

_BATCH_SLOTS = 2**24  # The boxes of a batch times the tape's size. That many take about 15 ms.
_MOST_BOXES = 2**13  # In one batch.
_WORSE_ROUNDING = 1000  # The factor by which a faster form may widen a range at one point.
# The fewest states for the second-order form. With fewer, the exact forms are affordable, and often
# cheaper, since q has sharper corners there.
_SECOND_ORDER_STATES = 4


class TaylorBounder:
    """Decides boxes of one obligation, with outward rounding.

    A claim may have several forms, and ReLU networks may be bounded whole or layer by layer. A
    search keeps to one way. A stored tree may have been found with any, so with `every_form` a box
    that one leaves open is tried with the others.

    Where a claim has a second-order form, that goes first. It is only sufficient, so a search goes
    on to the exact forms where no splitting is likely to close a box in that form.
    """

    def __init__(self, obligation: Obligation, *, every_form: bool = False) -> None:
        self._obligation = obligation
        box = obligation.box
        names = np.array(box.names)
        # A variable of no width, or of no effect, is a parameter of the tape.
        varies = (box.width > 0) & np.isin(names, [*graph.variables(obligation.outputs)])
        as_error = varies & np.isin(names, [*obligation.unexpanded])
        as_dimension = varies & ~as_error
        self._varying = np.concatenate([np.flatnonzero(as_dimension), np.flatnonzero(as_error)])
        self._fixed = np.flatnonzero(~varies)
        self._full_widths = box.width[self._varying]
        parameters = [*names[self._fixed], *obligation.choice_names]

        premises, claims = parts(obligation.premises), parts(obligation.claims)
        self._premises = len(premises)
        chooses = len(obligation.table) > 0 and not every_form
        forms = dict.fromkeys(
            tuple(with_differences(claim, features=features) for claim in each)
            for each in ([branches(claims)] if chooses else [branches(claims), claims])
            for features in (True, False)
        )
        variables = [*names[as_dimension]], parameters, [*names[as_error]]
        outputs = [[*premises, *form] for form in forms]
        layered = [Encloser(each, *variables) for each in outputs]
        if chooses and len(outputs) > 1:
            first, plain = (self._rounding(each)[self._premises :].max() for each in layered)
            dropped = 0 if plain < np.inf and not first <= _WORSE_ROUNDING * plain else 1
            del outputs[dropped], layered[dropped]
        whole = [Encloser(each, *variables, True) for each in outputs if relu_networks(each)]
        self._enclosers = whole + layered
        if chooses and whole:
            widths, usual = self._rounding(whole[0]), self._rounding(layered[0])
            worse = np.isfinite(usual) & ~(widths <= _WORSE_ROUNDING * usual)
            self._enclosers = layered if worse.any() else whole
        tapes = [encloser.tape for encloser in self._enclosers]
        self._every_form = every_form
        self._second_order = None
        is_single = len(claims) == 1 and obligation.choices is None
        is_large = len(graph.variables(premises) & {*names[varies]}) >= _SECOND_ORDER_STATES
        if is_single and is_large and (form := second_order_form(claims[0], box)):
            self._second_order = SecondOrderBounder(obligation, premises, form)
            tapes += self._second_order.tapes
        size = max(tape.size + sum(tape.network_scratch) for tape in tapes)
        self.batch = LANES * max(1, min(_BATCH_SLOTS // size, _MOST_BOXES) // LANES)

        def has_error(node: Node) -> bool:
            if node.op == "variable":
                return node.name in obligation.unexpanded
            return node.op not in ("constant", "concat")

        shared = set(graph.walk(obligation.premises)) & set(graph.walk(obligation.claims))
        self._entangled = any(map(has_error, shared))

    def _rounding(self, encloser: Encloser) -> Floats:
        """The width of each output's range at one point.

        It grows by multiplying out around a large offset, and by bounding a network whole whose
        neurons differ greatly in scale.
        """
        centre = self._obligation.box.centre[None]
        point = centre[:, self._varying]
        parameters = np.hstack([centre[:, self._fixed], self._obligation.table[:1]])
        least, most, _ = encloser.run(point, point, parameters)
        return np.asarray(most[0] - least[0])

    def decide(self, low: Floats, high: Floats, rows: Ints) -> Verdicts:
        if self._second_order is None:
            return self._in_exact_forms(low, high, rows)
        verdicts = self._second_order.decide(low, high)
        verdicts.scores[:, self._fixed] = -np.inf
        left = np.flatnonzero(~verdicts.closed)
        if len(left) and not self._every_form:
            left = left[~self._second_order.may_close_near(0.5 * (low[left] + high[left]))]
        if len(left):
            exact = self._in_exact_forms(low[left], high[left], rows[left])
            for column, values in zip(verdicts, exact, strict=True):
                column[left] = values
        return verdicts

    def _in_exact_forms(self, low: Floats, high: Floats, rows: Ints) -> Verdicts:
        parameters = np.concatenate([low[:, self._fixed], self._obligation.table[rows]], axis=1)
        given = low[:, self._varying], high[:, self._varying], parameters
        options = self._premises, self._entangled, self._full_widths
        first, *others = self._enclosers
        verdicts = first.run(*given, *options)[2]
        for other in others:
            if not len(left := np.flatnonzero(~verdicts.closed)):
                break
            least, most, fixed = (part[left] for part in given)
            verdicts.closed[left] = other.run(least, most, fixed, *options)[2].closed
        scores = np.full(low.shape[::-1], -np.inf)
        scores[self._varying] = verdicts.scores.T
        return verdicts._replace(scores=scores.T)
