"""Keeping the data that trained a barrier out of its test.

A unit is an episode, or a row where there are no episodes. Its content alone decides its half,
so every log is split the same way, however it is ordered, numbered or extended. Copies of a unit
therefore share a half, which `certify.sampling.log_source` allows for.

A log that is saved with fewer digits, or cut into other episodes, splits anew. To notice that,
the problem also records *markers*: coarse hashes of a few training rows.
"""

import re
from dataclasses import replace

import numpy as np

from systems.arrays import Bools, Floats
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.logs.hashing import Hashes, mix, row_hashes, single_precision
from systems.problems.problem import Problem

_RECORD = re.compile(r"(half|all) of a log:((?: [0-9a-f]{10})*)")
_MARKERS = 24  # In one record.
_CANDIDATES = 2**16  # The most rows that markers are chosen among.
_COARSE_BITS = 12  # The significant bits of each number that a marker depends on.


def split_log(log: Transitions) -> tuple[Transitions, Transitions]:
    """The training half and the held-out half. With very few units, either may be empty."""
    held = _held_out(log)
    return log.take(~held), log.take(held)


def record_training(problem: Problem, log: Transitions, *, whole: bool = False) -> Problem:
    """Record that the networks learned from the training half of `log`, or from the `whole`."""
    held = np.zeros(len(log), dtype=bool) if whole else _held_out(log)
    hashes = _coarse_hashes(log)
    rows = np.flatnonzero(~held)
    rows = rows[:: len(rows) // _CANDIDATES + 1]
    rows = rows[~np.isin(hashes[rows], hashes[held])]
    tolerances = _rounding_tolerance(np.hstack(_parts(log.take(rows))))
    most_tolerant = rows[np.argsort(-tolerances, kind="stable")]
    markers = list(dict.fromkeys(hashes[most_tolerant].tolist()))[:_MARKERS]
    record = f"{'all' if whole else 'half'} of a log:" + "".join(f" {m:010x}" for m in markers)
    return _with_record(problem, record)


def without_training_record(problem: Problem) -> Problem:
    return _with_record(problem, None)


def _with_record(problem: Problem, record: str | None) -> Problem:
    learning = problem.document.learning.model_copy(update={"trained_on": record})
    return replace(problem, document=problem.document.model_copy(update={"learning": learning}))


def unseen(problem: Problem, log: Transitions) -> Transitions:
    """The part of `log` that may test the problem's barrier. It is never empty."""
    rows = unseen_rows(problem, log)
    return log if rows.all() else log.take(rows)


def unseen_rows(problem: Problem, log: Transitions) -> Bools:
    """Which rows of `log` the problem's training record allows in a test."""
    every_row = np.ones(len(log), dtype=np.bool_)
    if (record := problem.document.learning.trained_on) is None:
        return every_row
    if not (match := _RECORD.fullmatch(record)):
        raise InputError(
            f"{problem.source}: [learning] trained_on is not a record that sacbf wrote. "
            "Learn again; or remove it, and test on a log that had no part in training."
        )
    rows = every_row if match[1] == "all" else _held_out(log)
    markers = np.array([int(word, 16) for word in match[2].split()], dtype=np.uint64)
    # A new row may equal a marker by chance, so one or two among many prove nothing.
    if np.isin(markers, _coarse_hashes(log)[rows]).sum() > len(markers) // 10:
        cause = (
            "all of it trained the barrier"
            if match[1] == "all"
            else "it was rounded, or cut into other episodes, since it trained the barrier"
        )
        remedy = "run your own problem file" if problem.fitted else "remove [learning] trained_on"
        raise InputError(
            f"The log cannot test {problem.source}: {cause}. Test on "
            f"{'a new log' if match[1] == 'all' else 'the log as it was, or on a new one'}. "
            f"If this one is new, and only resembles the old, {remedy}."
        )
    if not rows.any():
        raise InputError(
            f"The log cannot test {problem.source}: none of it is held out from training. "
            "Record more episodes."
        )
    return rows


def _parts(log: Transitions) -> list[Floats]:
    return [log.states, log.inputs, log.next_states]


def _held_out(log: Transitions) -> Bools:
    hashes = row_hashes(_parts(log), single_precision)
    if log.episodes is not None:
        names, episode = np.unique(log.episodes, return_inverse=True)
        sums = np.zeros(len(names), dtype=np.uint64)
        np.add.at(sums, episode, hashes)  # A sum does not depend on the order of the rows.
        hashes = mix(sums)[episode]
    return hashes >= np.uint64(2**63)


def _coarse(values: Floats) -> Floats:
    fraction, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(fraction * 2**_COARSE_BITS), exponent - _COARSE_BITS))


def _coarse_hashes(log: Transitions) -> Hashes:
    return row_hashes(_parts(log), _coarse) >> np.uint64(24)


def _rounding_tolerance(rows: Floats) -> Floats:
    """How far each row can move, as a share of its columns' sizes, and keep its coarse hash."""
    half_cell = np.ldexp(0.5, np.frexp(rows)[1] - _COARSE_BITS)
    sizes = np.abs(rows).max(axis=0, initial=np.finfo(np.float64).tiny)
    distance = (half_cell - np.abs(rows - _coarse(rows))) / sizes
    return np.asarray(np.where(rows == 0, np.inf, distance).min(axis=1))
