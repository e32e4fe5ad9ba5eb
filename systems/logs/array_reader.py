"""Read a log from named arrays, as NPZ and MAT files hold them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from systems.arrays import Floats
from systems.errors import InputError
from systems.logs.columns import Headings
from systems.logs.episodes import Rows
from systems.problems.problem import Problem

_STATES = ("states", "state", "observations", "observation", "obs", "x", "xs", "s")
_INPUTS = ("inputs", "input", "actions", "action", "controls", "act", "acts", "u", "us", "a")


class _Runs(NamedTuple):
    """One quantity of a log."""

    arrays: Sequence[Floats]  # Each is [steps, columns].
    by_episode: bool  # Whether the file has one array for each episode, or one for all rows.


def read_arrays(arrays: Mapping[str, Any], problem: Problem) -> Rows:
    """A value is an array, or a list of arrays with one for each episode."""
    source = _NamedArrays(arrays, problem)
    states = problem.states.names
    inputs = problem.inputs.names
    # A lone `x` or `a` may be a matrix of all the states or inputs, whatever one of them is named.
    by_name = Headings(source.names, problem).claim(states + inputs)
    if all(name in by_name for name in states):
        x = source.columns(list(source.headings.claim(states).values()))
        following = source.headings.next_states(states)
        y = source.columns(following) if following else None
    else:
        x = source.matrix(source.find(_STATES, states), len(states))
        y = None
    if all(name in by_name for name in inputs):
        u = source.columns(list(source.headings.claim(inputs).values()))
    else:
        u = source.matrix(source.find(_INPUTS, inputs), len(inputs))
    if y is None and (following := source.first_next()):
        y = source.matrix(following[0], len(states))

    lengths = np.array([len(run) for run in x.arrays])
    starts = np.cumsum(lengths) - lengths

    def place(row: int) -> str:
        run = int(np.searchsorted(starts, row, side="right")) - 1
        where = (
            f"episode {run + 1}, step {row - starts[run] + 1}" if x.by_episode else f"row {row + 1}"
        )
        return f"{where} (counting from 1)"

    def flat(at: int | None) -> Floats | None:
        if at is None:
            return None
        runs = source.matrix(at, 1, labels=at == episode).arrays
        if x.by_episode and len(runs) == 1 and (lengths == len(runs[0])).all():
            runs = [runs[0]] * len(lengths)  # All episodes share these values, such as times.
        return _joined(f"'{source.names[at]}'", runs, lengths, at in ends)[:, 0]

    episode, time, ends = source.headings.order()
    rows = Rows(
        states=_joined("states", x.arrays, lengths, False),
        inputs=_joined("inputs", u.arrays, lengths, y is None),
        next_states=None if y is None else _joined("next states", y.arrays, lengths, False),
        place=place,
    )
    if x.by_episode:
        rows.episodes = np.repeat(np.arange(len(lengths), dtype=np.float64), lengths)
    else:
        # A single number under such a name is a count or a setting, not a column.
        episode, time = (at if source.is_column(at) else None for at in (episode, time))
        rows.episodes = flat(episode)
        if flags := [flat(at) for at in ends if source.is_column(at)]:
            rows.ends = np.abs(np.array(flags)).max(axis=0)
            rows.ends[-1] = 1
    if source.is_column(time):
        rows.times = flat(time)
    return rows


class _NamedArrays:
    """The arrays of a file. Methods refer to an array by its position in `names`."""

    def __init__(self, arrays: Mapping[str, Any], problem: Problem) -> None:
        self.arrays = arrays
        self.names = list(arrays)
        self.headings = Headings(self.names, problem)

    def find(self, choices: Sequence[str], names: Sequence[str]) -> int:
        if (at := self.headings.first(choices)) is None:
            raise InputError(
                f"has no array named {choices[0]}, nor one for each of {', '.join(names)}. "
                f"It holds: {', '.join(self.names[:20]) or 'nothing'}. Rename them."
            )
        return at

    def first_next(self) -> list[int]:
        return next(filter(None, (self.headings.next_states([name]) for name in _STATES)), [])

    def is_column(self, at: int | None) -> bool:
        value = None if at is None else self.arrays[self.names[at]]
        return isinstance(value, list) or (isinstance(value, np.ndarray) and value.size > 1)

    def columns(self, positions: Sequence[int]) -> _Runs:
        parts = [self.matrix(at, 1) for at in positions]
        for at, (runs, _) in zip(positions, parts, strict=True):
            if list(map(len, runs)) != list(map(len, parts[0].arrays)):
                first, other = self.names[positions[0]], self.names[at]
                raise InputError(f"'{first}' and '{other}' differ in length. Make them agree.")
        together = zip(*(runs for runs, _ in parts), strict=True)
        return _Runs([np.hstack(pieces) for pieces in together], parts[0].by_episode)

    def matrix(self, at: int, width: int, *, labels: bool = False) -> _Runs:
        name = self.names[at]
        value = self.arrays[name]
        if isinstance(value, list) and value and not isinstance(value[0], str):
            runs = [_numbers(name, item) for item in value]
            # A square episode is laid out as the others are.
            if width > 1 and any(run.shape[-1:] != (width,) for run in runs):
                runs = [run.T for run in runs]
            return _Runs([_table(name, run, width) for run in runs], True)
        if labels and np.asarray(value).dtype.kind in "USiu":
            value = np.unique(value, return_inverse=True)[1].reshape(np.shape(value))
        array = _numbers(name, value)
        if array.ndim == 2 and width == 1 and min(array.shape) > 1:
            array = array[:, :, None]
        if array.ndim == 3 and array.shape[2] == width and len(array):
            return _Runs(list(array), True)
        return _Runs([_table(name, array, width)], False)


def _numbers(name: str, value: Any) -> Floats:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiub":
        raise InputError(f"'{name}' is not an array of real numbers. Save it as one.")
    with np.errstate(all="ignore"):
        return value.astype(np.float64, copy=False)


def _table(name: str, array: Floats, width: int) -> Floats:
    """[steps, width], from that or from its transpose, as MATLAB users often keep it."""
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or width not in array.shape:
        raise InputError(
            f"'{name}' has the shape {list(array.shape)}. Give [rows, {width}], or "
            f"[episodes, steps, {width}]."
        )
    return array if array.shape[1] == width else array.T


def _joined(what: str, runs: Sequence[Floats], lengths: Any, may_lack_last: bool) -> Floats:
    """All episodes, one after another. The last state of each needs no input."""
    if len(runs) != len(lengths):
        raise InputError(
            f"has {len(lengths):,} episode(s) of states, but {len(runs):,} of {what}. "
            "Give them the same layout."
        )
    parts = []
    for run, length in zip(runs, lengths, strict=True):
        parts.append(run)
        if may_lack_last and len(run) == length - 1:
            parts.append(np.full((1, run.shape[1]), np.nan))
        elif len(run) != length:
            raise InputError(
                f"has {length:,} rows of states, but {len(run):,} of {what}. Make them agree."
            )
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)
