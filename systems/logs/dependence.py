"""Find the units of a log that are not independent draws.

A unit is an episode, or a row where there are no episodes. A confidence bound counts independent
units, but an episode column proves nothing: a rig may replay a few scripts, and one long recording
may be cut into windows. Units that repeat, overlap or continue one another are put in one group.

Grouping too much only weakens a bound, so each test leans that way. No test of the data can show
that units are independent, which remains an assumption.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from systems.arrays import Bools, Floats, Ints
from systems.box import LARGEST_LIMIT
from systems.dynamics.periodic import shortest_change
from systems.dynamics.transitions import Transitions
from systems.logs.hashing import Hashes, mix, row_hashes, single_precision
from systems.logs.near_copies import near_copies
from systems.logs.serial_dependence import Ends, seem_to_continue
from systems.problems.problem import Problem

# Each column holds two units that belong to one group.
Links = Ints

_SIGNIFICANT = 4.0  # Standard deviations above what chance would give.
_LEAST_SHARED = 2 / 3  # Of the steps of the longer unit, for two units to be edited copies.
_SKETCHES = 6  # Tries to find such a copy. Each succeeds with a chance of a half or more.
# Near-copies are measured against the problem's ranges, or against this many times the log's own
# extent if that is less, but never against less than this share of the ranges.
_EXTENTS = 8
_LEAST_SCALE = 2.0**-10


class Grouping(NamedTuple):
    units: Ints  # The unit of each row, numbered from 0.
    groups: Ints  # The group of each unit, numbered from 0.


class _Units:
    """The rows of a log sorted by unit, with the rows at which each unit begins and ends."""

    def __init__(self, log: Transitions, units: Ints) -> None:
        order = np.argsort(units, kind="stable")
        self.log = log if np.all(units[1:] >= units[:-1]) else log.take(order)
        self.of_row = units[order]
        self.lengths = np.bincount(units)
        self.offsets = np.cumsum(self.lengths) - self.lengths
        self.row_hashes = row_hashes(self.parts, single_precision)
        self.state_hashes = row_hashes([self.log.states], single_precision)
        self.next_hashes = row_hashes([self.log.next_states], single_precision)
        is_joined = self.state_hashes[1:] == self.next_hashes[:-1]
        follows = is_joined & (np.diff(self.of_row) == 0)
        self.is_in_order = np.count_nonzero(~follows) + 1 == len(self)
        self.heads, self.tails = self._loose_ends(follows)
        self.first = self.offsets.copy()
        self.first[self.of_row[self.heads[::-1]]] = self.heads[::-1]
        self.last = self.offsets + self.lengths - 1
        self.last[self.of_row[self.tails]] = self.tails

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def parts(self) -> list[Floats]:
        return [self.log.states, self.log.inputs, self.log.next_states]

    def _loose_ends(self, follows: Bools) -> tuple[Ints, Ints]:
        """The rows that no row of their unit leads to, and those that lead to none."""
        heads = np.flatnonzero(np.append(True, ~follows))
        tails = np.flatnonzero(np.append(~follows, True))
        if self.is_in_order:
            return heads, tails
        # The rows of a unit may stand in any order.
        starts = self.state_hashes[heads] + self.of_row[heads].astype(np.uint64)
        stops = self.next_hashes[tails] + self.of_row[tails].astype(np.uint64)
        return heads[~np.isin(starts, stops)], tails[~np.isin(stops, starts)]


def group_units(log: Transitions, problem: Problem) -> Grouping:
    """Group the units of a log that is not empty. A unit that depends on no other is alone."""
    labels = np.arange(len(log)) if log.episodes is None else log.episodes
    of_row = np.unique(labels, return_inverse=True)[1]
    units = _Units(_bounded(log), of_row)
    links = [_copies(units), near_copies(_signatures(units, problem)), _overlaps(units)]
    links.append(_edited_copies(units))
    links.append(_continuations(units, _components(len(units), links)))
    groups = _components(len(units), links)

    as_logged = np.argsort(np.unique(of_row, return_index=True)[1])
    first, last = units.first[as_logged], units.last[as_logged]
    states, next_states = units.log.states, units.log.next_states
    end_inputs = None if units.log.next_inputs is None else units.log.next_inputs[last]
    ends = Ends(states[first], states[last], next_states[last], end_inputs, groups[as_logged])
    steps = units.log
    if problem.periods:  # A fit to the steps must not see a jump where an angle wraps.
        changes = shortest_change(problem.periods, next_states - states)
        steps = replace(steps, next_states=states + changes)
    if seem_to_continue(ends, steps):  # It does not tell which unit continues which.
        groups = np.zeros_like(groups)
    return Grouping(of_row, groups)


def _bounded(log: Transitions) -> Transitions:
    """Clip what no problem's range can hold, such as a sensor's error code. It would overflow."""

    def clipped(values: Floats) -> Floats:
        if np.all(abs(values) <= LARGEST_LIMIT):
            return values
        return np.nan_to_num(values).clip(-LARGEST_LIMIT, LARGEST_LIMIT)

    return replace(
        log,
        states=clipped(log.states),
        inputs=clipped(log.inputs),
        next_states=clipped(log.next_states),
    )


def _copies(units: _Units) -> Links:
    """Units that equal another, or the beginning of another."""
    sums = np.cumsum(units.row_hashes)  # Modulo 2⁶⁴.
    sums -= (sums - units.row_hashes)[units.offsets][units.of_row]
    whole = sums[units.offsets + units.lengths - 1]
    return _matches(whole, np.arange(len(units)), sums, units.of_row)


def _edited_copies(units: _Units) -> Links:
    """Units that share most of their steps, such as copies that each have a glitch of their own.

    Two such units often have the same least hash (MinHash: Broder, 1997), which makes them
    candidates. Steps at rest do not count, and a step that a unit repeats counts once.
    """
    moving = np.flatnonzero(units.state_hashes != units.next_hashes)
    keys = units.row_hashes[moving] + units.of_row[moving].astype(np.uint64)
    keys, firsts = np.unique(keys, return_index=True)
    rows = moving[np.sort(firsts)]
    hashes = units.row_hashes[rows]
    present, offsets, counts = np.unique(units.of_row[rows], return_index=True, return_counts=True)
    links = [np.empty((2, 0), dtype=np.int64)]
    scrambled = hashes
    for _ in range(_SKETCHES if np.any(counts > 1) else 0):
        scrambled = mix(scrambled + np.uint64(1))
        least = np.minimum.reduceat(scrambled, offsets)
        _, leaders, sketch = np.unique(least, return_index=True, return_inverse=True)
        partners = leaders[sketch]
        tested = np.repeat(partners != np.arange(len(present)), counts)
        owners = np.repeat(np.arange(len(present)), counts)[tested]
        wanted = hashes[tested] + present[partners[owners]].astype(np.uint64)
        found = keys[np.searchsorted(keys, wanted) % len(keys)] == wanted
        shared = np.bincount(owners[found], minlength=len(present))
        alike = shared >= _LEAST_SHARED * np.maximum(counts, counts[partners])
        links.append(np.stack([present[alike], present[partners[alike]]]))
    return np.hstack(links)


def _overlaps(units: _Units) -> Links:
    """Units whose first step is a later step of another.

    Independent runs may well share a first step, a final approach or a state of rest, so none of
    those links them. One link for each distinct first step joins all the windows of a recording.
    More would let a step that many runs pass through, as logged, join those runs too.
    """
    heads = units.heads[units.state_hashes[units.heads] != units.next_hashes[units.heads]]
    later = np.ones(len(units.of_row), dtype=np.bool_)
    later[units.first] = False
    hashes = units.row_hashes
    of_row = units.of_row
    if not len(heads) or not units.is_in_order:  # Then the ends are uncertain, so all links count.
        return _matches(hashes[heads], of_row[heads], hashes[later], of_row[later])
    heads = heads[np.unique(hashes[heads], return_index=True)[1]]
    rows = np.flatnonzero(later)
    head = heads[np.searchsorted(hashes[heads], hashes[rows]) % len(heads)]
    found = (hashes[head] == hashes[rows]) & (of_row[head] != of_row[rows])
    these = of_row[head[found]]
    those = of_row[rows[found]]
    # Steps also agree by chance. In a true overlap, one of the two units ends inside the other.
    keys = hashes + of_row.astype(np.uint64)
    is_whole = np.zeros(len(these), dtype=np.bool_)
    for inner, outer in ((these, those), (those, these)):
        is_whole |= np.isin(hashes[units.last[inner]] + outer.astype(np.uint64), keys)
    order = np.argsort(~is_whole, kind="stable")
    chosen = order[np.unique(head[found][order], return_index=True)[1]]
    return np.stack([these[chosen], those[chosen]])


def _continuations(units: _Units, groups: Ints) -> Links:
    """Units that start in the state where another ends, if that is more frequent than chance.

    States that are logged with few digits also agree by chance. But then a start equals another
    start, or an end another end, at least as often as a start equals an end.
    """
    hashes = np.append(units.state_hashes[units.heads], units.next_hashes[units.tails])
    owners = units.of_row[np.append(units.heads, units.tails)]
    is_start = np.arange(len(hashes)) < len(units.heads)
    values, value = np.unique(hashes, return_inverse=True)

    def groups_at_each_value(chosen: Bools) -> Floats:
        pairs = np.unique(value[chosen] * len(units) + groups[owners[chosen]])
        return np.bincount(pairs // len(units), minlength=len(values)).astype(np.float64)

    starts, stops = groups_at_each_value(is_start), groups_at_each_value(~is_start)
    unlike_pairs = starts * stops
    like_pairs = (starts * (starts - 1) + stops * (stops - 1)) / 2
    # A state in which many units start, such as a reset, would hide the others. So the states
    # that occur just twice are also tested on their own.
    for tested in (starts + stops >= 2, starts + stops == 2):
        unlike, like = unlike_pairs[tested].sum(), like_pairs[tested].sum()
        if not like or unlike - like > _SIGNIFICANT * np.sqrt(unlike + like):
            shared = (tested & (unlike_pairs > 0))[value]
            return _matches(hashes[shared], owners[shared], hashes[shared], owners[shared])
    return np.empty((2, 0), dtype=np.int64)


def _signatures(units: _Units, problem: Problem) -> Floats:
    """Each unit's first state and input and its mean row, as shares of the problem's ranges."""
    means = [np.add.reduceat(part, units.offsets) / units.lengths[:, None] for part in units.parts]
    first = [units.log.states[units.first], units.log.inputs[units.first]]
    pairs = problem.states * problem.inputs
    widths = np.concatenate([pairs.width, pairs.width, problem.states.width])
    widths = np.where(widths > 0, widths, 1.0)
    # Independent runs of a regulator may all stay in a small part of the ranges.
    log = units.log
    extents = np.append(
        np.ptp(np.vstack([log.states, log.next_states]), axis=0), np.ptp(log.inputs, axis=0)
    )
    scale = np.clip(_EXTENTS * np.max(extents / widths[: len(pairs)]), _LEAST_SCALE, 1.0)
    return np.asarray(np.hstack([*first, *means]) / (scale * widths))


def _matches(wanted: Hashes, wanted_units: Ints, offered: Hashes, offered_units: Ints) -> Links:
    """For each hash that is both wanted and offered, link all the units that have it."""
    if not len(wanted):
        return np.empty((2, 0), dtype=np.int64)
    values, firsts, value = np.unique(wanted, return_index=True, return_inverse=True)
    nearest = np.minimum(np.searchsorted(values, offered), len(values) - 1)
    found = values[nearest] == offered
    is_offered = np.isin(value, nearest[found])
    members = np.append(wanted_units[is_offered], offered_units[found])
    leaders = wanted_units[firsts[np.append(value[is_offered], nearest[found])]]
    return np.stack([members, leaders])[:, members != leaders]


def _components(count: int, links: list[Links]) -> Ints:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    these, those = np.hstack(links)
    graph = coo_array((np.ones(len(these)), (these, those)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)
