"""Decide boxes of (20b) in the form of `scenario_form`, with one tape for each of its stages."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from proofs.obligation import Obligation, Verdicts
from proofs.taylor.encloser import Encloser
from proofs.taylor.scenario_form import SecondOrderForm, ends
from systems.arrays import Bools, Floats, Ints
from systems.expressions import graph
from systems.expressions.graph import Node

# A box may yet close in this form if its centre does, with this share of the limit ε to spare.
_RESERVE = 0.1
# The slack is taken to grow by at most this much per unit of q, as it does in a learned Q.
_SLACK_RATE = 0.25
# The share of the slopes' part in the claim that counts against all variables alike.
_SLOPE_WEIGHT = 0.25
# Any variable may be split in a box whose states have this share of their ranges, or less.
_NARROW = 2.0**-10

# The ends of each variable in each box, as [2, boxes], or as [1, boxes] if it has one value there.
Ranges = dict[str, Floats]


class _Stage:
    """One tape, which takes the variables that it uses by their names."""

    def __init__(
        self, outputs: Sequence[Node], full_widths: Mapping[str, float], unexpanded: Collection[str]
    ) -> None:
        """`full_widths` has the variables that range over a box. Each other has one value in it."""
        used = graph.variables(outputs)
        dimensions = [name for name in full_widths if name in used and name not in unexpanded]
        errors = [name for name in full_widths if name in used and name in unexpanded]
        self.varying = dimensions + errors
        self._full_widths = np.array([full_widths[name] for name in self.varying])
        self._fixed = sorted(used - {*full_widths})
        self.encloser = Encloser(outputs, dimensions, self._fixed, errors)

    def run(self, ranges: Ranges, premises: int = -1) -> tuple[Floats, Floats, Verdicts]:
        count = next(iter(ranges.values())).shape[1]

        def table(names: Sequence[str], end: int) -> Floats:
            return np.array([ranges[name][end] for name in names]).reshape(len(names), count).T

        given = table(self.varying, 0), table(self.varying, 1), table(self._fixed, 0)
        return self.encloser.run(*given, premises, True, self._full_widths)


class SecondOrderBounder:
    """Closes a box if the premises imply the form's claim on it."""

    def __init__(
        self, obligation: Obligation, premises: Sequence[Node], form: SecondOrderForm
    ) -> None:
        box = obligation.box
        self._form = form
        self._names = box.names
        self._premises = len(premises)
        self._full_widths = np.where(box.width > 0, box.width, 1.0)
        varying = {name: width for name, width in box.named(box.width).items() if width > 0}
        axes = dict.fromkeys(form.axes, 2.0)
        gaps, *derivatives = (
            [*each.values()] for each in (form.gaps, form.slopes, form.curvatures)
        )
        outputs = [[*premises, *gaps], *derivatives, [*premises, form.claim]]
        self._on_boxes = [_Stage(each, varying | axes, obligation.unexpanded) for each in outputs]
        # A point outside the safe set stands for those on its boundary, where the slack is less.
        # Inside, all the slack counts, since no splitting would remove it.
        outside = _SLACK_RATE * graph.reduce("max", [graph.constant(0.0), *premises])
        outputs = [gaps, *derivatives, [form.claim - graph.clip(form.slack, 0.0, outside)]]
        self._at_points = [_Stage(each, axes, ()) for each in outputs]
        # A point must not pass by quadratic terms that the models on boxes do not have.
        for index in (1, 2):
            if not self._on_boxes[index].encloser.tape.quadratic:
                self._at_points[index] = self._on_boxes[index]
        self.tapes = [stage.encloser.tape for stage in self._on_boxes]

    @np.errstate(all="ignore")
    def decide(self, low: Floats, high: Floats) -> Verdicts:
        """The advice on where to split is the sum of that for the curvatures and for the claim."""
        count = len(low)
        # The boxes that are not among the rows are closed, since a premise is false all over them.
        verdicts = Verdicts(np.ones(count, bool), np.zeros(low.shape), *np.zeros((2, count)))
        rows, ranges, by_curvature = self._ranges(self._on_boxes, low, high)
        by_claim = self._on_boxes[3].run(ranges, self._premises)[2]
        verdicts.closed[rows] = by_claim.closed
        verdicts.alarm[rows] = by_claim.alarm
        for stage, advice in zip(self._on_boxes[2:], (by_curvature, by_claim), strict=True):
            verdicts.unexplained[rows] += advice.unexplained
            for name, scores in zip(stage.varying, advice.scores.T, strict=True):
                if name in self._names:
                    verdicts.scores[rows, self._names.index(name)] += scores
        for gap, slope in zip(self._form.gaps, self._form.slopes, strict=True):
            size = np.max([np.abs(ranges[end][0]) for end in ends(gap)], axis=0)
            least, most = (ranges[end][0] for end in ends(slope))
            verdicts.unexplained[rows] += _SLOPE_WEIGHT * size * (most - least) / 2
        # Splitting an uncertain variable does nothing for the curvatures, so it waits for them.
        excess = np.max([ranges[ends(name)[1]][0] for name in self._form.curvatures], axis=0)
        is_waiting = ~np.isin(self._names, self._on_boxes[2].varying)
        sides = ((high - low) / self._full_widths)[rows][:, ~is_waiting].max(axis=1, initial=0)
        verdicts.scores[np.ix_(rows[(excess > 0) & (sides > _NARROW)], is_waiting)] = -np.inf
        return verdicts

    def may_close_near(self, points: Floats) -> Bools:
        """Whether small boxes around these points should close. This only guides the search."""
        ranges = self._ranges(self._at_points, points, points)[1]
        return self._at_points[3].run(ranges)[1][:, 0] < -_RESERVE * self._form.limit

    def _ranges(
        self, stages: Sequence[_Stage], low: Floats, high: Floats
    ) -> tuple[Ints, Ranges, Verdicts]:
        """Run all stages but the last.

        Return the rows in which no premise is surely false, all ranges in those rows, and the
        advice on where to split for the curvatures.
        """
        form = self._form
        ranges = dict(zip(self._names, np.stack([low.T, high.T], axis=1), strict=True))

        def add(names: Collection[str], least: Floats, most: Floats) -> None:
            for name, *values in zip(names, least.T, most.T, strict=True):
                ranges.update(zip(ends(name), (value[None] for value in values), strict=True))

        least, most, _ = stages[0].run(ranges)
        premises = least.shape[1] - len(form.gaps)
        add(form.gaps, least[:, premises:], most[:, premises:])
        rows = np.flatnonzero(~(least[:, :premises] > 0).any(axis=1))
        ranges = {name: each[:, rows] for name, each in ranges.items()}
        ranges |= dict.fromkeys(form.axes, np.outer([-1.0, 1.0], np.ones(len(rows))))
        add(form.slopes, *stages[1].run(ranges)[:2])
        least, most, advice = stages[2].run(ranges, 0)
        add(form.curvatures, least, most)
        return rows, ranges, advice
