"""Random streams for statistical tests, each tied to the claim that it tests.

A test is valid only if its sample had no part in choosing the barrier. If the sample depended on
the seed alone, a user who repairs the violations and tests again would meet the same points, and
would soon pass. So any change to the barrier or the terms gives an unrelated sample.
"""

import hashlib
from collections.abc import Iterable

import numpy as np

from certify.theory.thresholds import Terms
from proofs.obligation import Obligation
from systems.problems.problem import Problem


def obligation_stream(obligation: Obligation, purpose: str) -> np.random.Generator:
    """The obligation's graphs hold the barrier and the terms. `purpose` holds the seed."""
    graphs = [node.digest for node in obligation.outputs]
    return _stream(purpose, [obligation.name.encode(), *graphs, obligation.table.tobytes()])


def filter_stream(problem: Problem, terms: Terms, purpose: str) -> np.random.Generator:
    """For closed-loop runs, which depend on all that the filter is made of."""
    barrier = problem.barrier
    assert barrier is not None
    nodes = [barrier.state, barrier.state_action, *(barrier.expert or ())]
    actions = b"" if barrier.actions is None else barrier.actions.tobytes()
    thresholds = np.array([terms.level, terms.kappa], dtype=np.float64).tobytes()
    return _stream(purpose, [*(node.digest for node in nodes), actions, thresholds])


def _stream(purpose: str, parts: Iterable[bytes]) -> np.random.Generator:
    digest = hashlib.sha256(b"\0".join([purpose.encode(), *parts])).digest()
    return np.random.default_rng(int.from_bytes(digest))
