"""The states that a filter visits under hostile references, found in the model.

Such references hold the plant on the boundary of the safe set, and drive it into the corners where
several constraints meet. With many states, uniform samples never fall there.
"""

import numpy as np

from learners.methods.backup_barrier.backup import BATCH
from learners.methods.backup_barrier.labels import Labeller
from learners.methods.backup_barrier.network import BarrierNetwork
from learners.methods.backup_policy.plant import Singles

_TRIALS = 8  # The inputs that are tried together for each run,
_SEARCH_ROUNDS = 3  # and how often that is done in each step.
RUNS = BATCH // _TRIALS
_SWITCH_RATES = (0.0, 0.02, 0.1)  # The probabilities, at each step, that a reference changes.


def hostile_states(
    labeller: Labeller,
    network: BarrierNetwork,
    starts: Singles,
    steps: int,
    rng: np.random.Generator,
) -> Singles:
    """The states of RUNS closed loops, in rows. `starts` are in the safe set, and are drawn from.

    Each reference is a corner of the input box. In place of the filter's search, a few inputs are
    tried, and the nearest that leads into the safe set is taken, or else the backup policy's.
    """
    box = labeller.problem.inputs
    low, high, scale = (
        each[:, None, None].astype(np.float32)
        for each in (box.low, box.high, labeller.plant.nominal.input_scale)
    )
    uncertainty = labeller.plant.uncertainty[:, None].astype(np.float32)

    def corners() -> Singles:
        return np.where(rng.random((len(box), RUNS, 1)) < 0.5, low, high)

    def fresh_starts(count: int) -> Singles:
        return starts[rng.integers(len(starts), size=count)].T

    states = fresh_starts(RUNS)
    references = corners()
    switch_rates = rng.choice(_SWITCH_RATES, (RUNS, 1))
    runs = np.arange(RUNS)
    best = references
    visited = []
    for _ in range(steps):
        references = np.where(rng.random((RUNS, 1)) < switch_rates, corners(), references)
        repeated = np.repeat(states, _TRIALS, axis=1)
        backup = labeller.backup_inputs(repeated).reshape(len(box), RUNS, _TRIALS)
        for search in range(_SEARCH_ROUNDS):
            if search:
                trials = _nearer_inputs(references, best, rng)
            else:
                trials = _first_inputs(references, backup, best, rng)
            reached, constraints = labeller.step(repeated, trials.reshape(len(box), BATCH))
            is_admitted = network.value(reached.T, constraints.T).reshape(RUNS, _TRIALS) <= 0
            distances = np.square((trials - references) / scale).sum(axis=0)
            chosen = np.where(is_admitted, distances, np.inf).argmin(axis=1)
            best = trials[:, runs, chosen, None]
        states = reached[:, runs * _TRIALS + chosen]
        states += uncertainty * rng.choice(np.array([-1, 1], np.float32), states.shape)
        is_safe = constraints[:, runs * _TRIALS + chosen].max(axis=0) <= 0
        has_ended = ~is_safe | labeller.is_terminal(states.T)
        states[:, has_ended] = fresh_starts(int(has_ended.sum()))
        visited.append(states.T)
    return np.vstack(visited)


def _first_inputs(
    references: Singles, backup: Singles, last: Singles, rng: np.random.Generator
) -> Singles:
    """[inputs, runs, trials]: the backup policy's input, the reference, and random blends.

    Every other blend is with the input of the last step, which is often nearly right again.
    """
    towards = np.where(np.arange(_TRIALS) % 2, references, last)
    shares = np.clip(rng.uniform(-0.3, 1.3, backup.shape), 0, 1)
    shares[..., -3:] *= 0.3
    shares[..., :2] = 0, 1
    return np.asarray(backup + shares * (towards - backup), dtype=np.float32)


def _nearer_inputs(references: Singles, best: Singles, rng: np.random.Generator) -> Singles:
    """The best input so far, and copies of it with one element moved towards the reference."""
    count = len(best)
    is_moved = np.arange(count)[:, None, None] == rng.integers(count, size=(RUNS, _TRIALS))
    is_moved[..., 0] = False
    shares = np.minimum(10 ** rng.uniform(-1.3, 0.3, (RUNS, _TRIALS)), 1)
    return np.asarray(best + is_moved * shares * (references - best), dtype=np.float32)
