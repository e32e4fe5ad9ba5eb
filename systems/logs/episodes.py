"""From the rows of a log, in any format, to its transitions and episodes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from systems.arrays import Bools, Floats, Ints
from systems.dynamics.periodic import MAX_TURNS, shortest_change
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.logs.hashing import row_hashes
from systems.problems.problem import Problem

MAX_NUMBERS = 2**29  # In one log. That is 4 GiB as float64.

_CHAINED = 1 / 4  # If this share of the rows go on from others, the rows form episodes.
_SAME_ANGLE = 1e-5  # Two logged values of a periodic state within this share of a period are equal.

_MARK_RUNS = "If it holds several runs, number them in a column named episode."


@dataclass
class Rows:
    """What a reader found. A missing value is NaN."""

    states: Floats
    inputs: Floats
    next_states: Floats | None
    place: Callable[[int], str]  # What messages call a row.
    episodes: Floats | None = None
    times: Floats | None = None
    ends: Floats | None = None  # Not 0 on the last row of an episode.
    breaks: Ints | None = None  # Rows that come after a blank line or a repeated header.
    notes: list[str] = field(default_factory=list)

    def fail(self, row: int, message: str) -> NoReturn:
        raise InputError(f"{self.place(int(row))}{message}")


def wrap_periodic_states(rows: Rows, problem: Problem) -> None:
    """Wrap the periodic states of the rows, and note how many were outside their range.

    A value that is not finite stays as it is, for `assemble` to report.
    """
    if not problem.periods:
        return
    tables = [rows.states] if rows.next_states is None else [rows.states, rows.next_states]
    for period in problem.periods:
        values = np.stack([table[:, period.index] for table in tables], axis=1)
        # How far each value is outside the range, in periods.
        excess = np.maximum(period.low - values, values - period.high) / period.length
        excess = np.where(np.isfinite(values), excess, 0.0).max(axis=1)
        for row in np.flatnonzero(excess > MAX_TURNS)[:1]:
            rows.fail(
                row,
                f", column {period.name}: the value is over {MAX_TURNS:,} periods outside its "
                "range, so it may be a sensor's error code. Correct it, or wrap it in the log.",
            )
        if count := np.count_nonzero(excess > 0):
            rows.notes.append(
                f"{period.name} is outside its range in {count:,} of {len(values):,} rows, and was "
                f"wrapped. Make sure that it is logged in the unit whose period is "
                f"{period.length:.6g}."
            )

    def wrapped(table: Floats) -> Floats:
        return np.where(np.isfinite(table), problem.wrap(table), table)

    rows.states = wrapped(rows.states)
    rows.next_states = None if rows.next_states is None else wrapped(rows.next_states)


def assemble(rows: Rows, problem: Problem) -> Transitions:
    if not len(rows.states):
        raise InputError("has no rows of data.")
    _check_finite(rows, rows.states, problem.states.names)
    for name, values in (("episode", rows.episodes), ("done", rows.ends)):
        if values is not None:
            _check_finite(rows, values[:, None], (name,))
    if rows.next_states is None:
        return _from_trajectories(rows, problem)
    _check_finite(rows, rows.inputs, problem.inputs.names)
    _check_finite(rows, rows.next_states, tuple(f"next {name}" for name in problem.states.names))
    episodes = None
    if rows.episodes is not None:
        episodes = np.unique(rows.episodes, return_inverse=True)[1]
    elif _is_chained(rows.states, rows.next_states, problem):
        episodes = _chained_episodes(rows, problem)
    return Transitions(rows.states, rows.inputs, rows.next_states, episodes, tuple(rows.notes))


def _check_finite(
    rows: Rows, values: Floats, names: tuple[str, ...], unused: Bools | None = None
) -> None:
    bad = ~np.isfinite(values)
    if unused is not None:
        bad[unused] = False
    if bad.any():
        row, column = divmod(int(bad.argmax()), len(names))
        fault = "missing or not a number" if np.isnan(values[row, column]) else "infinite"
        rows.fail(
            row,
            f", column {names[column]}: the value is {fault}. Fill it in, or remove "
            + ("its episode." if rows.next_states is None else "the row."),
        )


def _is_chained(states: Floats, next_states: Floats, problem: Problem) -> bool:
    """Whether so many rows go on from other rows that they cannot be separate samples."""
    if not problem.periods:
        return _share_chained(states, next_states) > _CHAINED
    # An angle that is logged once wrapped and once unwrapped agrees only to the log's digits, so
    # it is compared on a grid.
    cells = [states.copy(), next_states.copy()]
    for period in problem.periods:
        for table in cells:
            shares = (table[:, period.index] - period.low) / period.length
            table[:, period.index] = np.round(shares / _SAME_ANGLE) % round(1 / _SAME_ANGLE)
    # With no other state, rows share a cell by chance, and so only neighbours are compared.
    if len(problem.periods) == len(problem.states):
        follows = (cells[0][1:] == cells[1][:-1]).all(axis=1)
        in_order = np.count_nonzero(follows) / len(states)
        return max(in_order, _share_chained(states, next_states)) > _CHAINED
    return _share_chained(*cells) > _CHAINED


def _share_chained(states: Floats, next_states: Floats) -> float:
    """The share of rows that go on from another row, in whatever order they stand."""
    starts, stops = (row_hashes([part], np.asarray) for part in (states, next_states))
    moving = starts != stops
    moving[1:] |= starts[1:] == stops[:-1]
    stops = np.sort(stops[moving])
    starts.sort()
    nearest = np.minimum(np.searchsorted(starts, stops), len(starts) - 1)
    return np.count_nonzero(starts[nearest] == stops) / len(starts)


def _chained_episodes(rows: Rows, problem: Problem) -> Ints:
    """The episodes of transitions that depend on one another, and have no episode column."""
    assert rows.next_states is not None
    marked = _marked_starts(rows)
    tolerance = np.zeros(len(problem.states))
    for period in problem.periods:
        tolerance[period.index] = _SAME_ANGLE * period.length
    gaps = shortest_change(problem.periods, rows.states[1:] - rows.next_states[:-1])
    follows = np.asarray((abs(gaps) <= tolerance).all(axis=1))
    # Flags and times say nothing about neighbouring rows if the log is shuffled. And if the state
    # carries on across a mark, what follows is not an independent episode.
    if marked.all() or follows[~marked].mean() < 0.9:
        marked[:] = False
    return _numbered(rows, marked & ~follows)


def _marked_starts(rows: Rows) -> Bools:
    """For each row but the first, whether a flag or the time says that it starts an episode."""
    marked = np.zeros(len(rows.states) - 1, dtype=bool)
    if rows.ends is not None:
        marked |= rows.ends[:-1] != 0
    if rows.times is not None:
        marked |= rows.times[1:] < rows.times[:-1]
    return marked


def _numbered(rows: Rows, starts: Bools) -> Ints:
    if not starts.any():
        rows.notes.append(f"The rows continue one another, so they are one episode. {_MARK_RUNS}")
    return np.concatenate([[0], np.cumsum(starts)])


def _from_trajectories(rows: Rows, problem: Problem) -> Transitions:
    """Pair each row with the next one of its episode."""
    if rows.times is not None:
        _check_finite(rows, rows.times[:, None], ("time",))
    episodes = _unnamed_episodes(rows) if rows.episodes is None else _named_episodes(rows)
    order = np.argsort(episodes, kind="stable")
    goes_on = np.diff(episodes[order]) == 0
    now, then = order[:-1][goes_on], order[1:][goes_on]
    del order
    if not len(now):
        raise InputError(
            "has no episode of two rows or more, and no next states. "
            f"Add columns such as next_{problem.states.names[0]}."
        )
    last = np.ones(len(episodes), dtype=bool)
    last[now] = False
    _check_finite(rows, rows.inputs, problem.inputs.names, unused=last)
    if rows.times is not None:
        usual = _usual_time_step(rows, rows.times, now, then)
        # A step of 1 is taken to count the samples.
        if problem.sample_time and usual != 1 and abs(usual / problem.sample_time - 1) > 0.05:
            rows.notes.append(
                f"The log's time step is {usual:.6g}, and the problem's sample_time is "
                f"{problem.sample_time:.6g}. Each row is taken as one step, so make sure that "
                "they differ in their unit only."
            )
    if rows.ends is not None and rows.episodes is not None:
        _check_ends(rows, rows.ends, now, then, last)
    if len(lone := np.flatnonzero(np.bincount(episodes)[episodes] == 1)):
        rows.notes.append(
            f"{len(lone):,} episode(s) have one row only, and so no transition. "
            f"The first is at {rows.place(int(lone[0]))}."
        )
    states, next_states = rows.states[now], rows.states[then]
    if rows.episodes is None:
        _check_related(states, next_states, problem)
    notes = tuple(rows.notes)
    return Transitions(
        states, rows.inputs[now], next_states, episodes[now], notes, rows.inputs[then]
    )


def _unnamed_episodes(rows: Rows) -> Ints:
    starts = _marked_starts(rows)
    if rows.times is not None and len(starts) > 1 and (np.diff(rows.times) < 0).mean() > 0.5:
        rows.fail(int(starts.argmax()) + 1, ": the time runs backwards. Sort the rows by time.")
    if rows.times is None and rows.breaks is not None:
        for row in rows.breaks[~starts[rows.breaks - 1]][:1]:
            rows.fail(
                row,
                ": it comes after a gap, so it may or may not follow from the row before. "
                f"Close the gap. {_MARK_RUNS}",
            )
    return _numbered(rows, starts)


def _named_episodes(rows: Rows) -> Ints:
    assert rows.episodes is not None
    _, firsts, episodes = np.unique(rows.episodes, return_index=True, return_inverse=True)
    if rows.times is None:
        for row in np.setdiff1d(np.flatnonzero(np.diff(episodes)) + 1, firsts)[:1]:
            rows.fail(
                row,
                f": its episode began at {rows.place(int(firsts[episodes[row]]))}, and others came "
                "between. Give each run its own number, or add a column named step.",
            )
    return episodes


def _usual_time_step(rows: Rows, times: Floats, now: Ints, then: Ints) -> float:
    """The steps must be even, since a missing row would be read as one step of the plant."""
    steps = times[then] - times[now]
    usual = float(np.quantile(steps, 0.5, method="lower"))
    for at in np.flatnonzero((np.abs(steps - usual) >= usual / 2) | (steps <= 0))[:1]:
        rows.fail(
            then[at],
            f": the time goes from {times[now[at]]:.12g} to {times[then[at]]:.12g}, and the usual "
            f"step is {usual:.6g}. Rows must be in order and one step apart; "
            "start a new episode after a gap.",
        )
    return usual


def _check_ends(rows: Rows, ends: Floats, now: Ints, then: Ints, last: Bools) -> None:
    for row in now[(ends[now] != 0) & (ends[then] == 0) & ~last[then]][:1]:
        rows.fail(row, ": it is marked as done, but its episode goes on. Give each run its number.")


def _check_related(states: Floats, next_states: Floats, problem: Problem) -> None:
    """Refuse separate samples whose next states stand under names that we do not know."""
    if len(states) < 30:
        return
    rng = np.random.default_rng(0)
    these, others = rng.integers(len(states), size=(2, 4096))
    step, spread = (
        np.abs(shortest_change(problem.periods, next_states[chosen] - states[these])).mean(axis=0)
        for chosen in (these, others)
    )
    if spread.any() and (step >= 0.7 * spread).all():
        raise InputError(
            "has no next states, and its rows do not look like a trajectory. Add columns such as "
            f"next_{problem.states.names[0]}; or, if each row does lead to the following one, "
            "a column named episode."
        )
