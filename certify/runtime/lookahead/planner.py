"""A problem's tube model with its cores proved, from which each closed loop gets its memory."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from certify.runtime.kernel.codes import FALLBACK
from certify.runtime.lookahead import search
from certify.runtime.lookahead.backup import backup_of
from certify.runtime.lookahead.entries import START, filter_rows, prove_cores
from certify.runtime.lookahead.model import tube_model
from certify.runtime.lookahead.plans import BOUNDED, LENGTH, UNVERIFIED, PlanMemory, Plans
from certify.theory.lookahead import Lookahead
from proofs.jit import aligned_zeros, typed
from systems.arrays import Bools, Floats, Ints
from systems.dynamics.flow import Scheme
from systems.errors import InputError
from systems.problems.problem import Problem

# (task, states, inputs, report), as `entries.filter_rows` takes them.
Kernel = Callable[[int, float, Floats, Floats, Floats], int]

TINY = sys.float_info.min


class Planner:
    """Building one proves the cores afresh, which takes milliseconds. See `unproved`."""

    def __init__(self, problem: Problem, scheme: Scheme | None, terms: Lookahead) -> None:
        terms.validate(problem)
        self.problem = problem
        self.terms = terms
        model, self.uncertain = tube_model(problem, scheme, np.array(terms.metric))
        steps = max(core.steps for core in terms.cores)
        self.machine = PlanMemory(
            model=model,
            backup=backup_of(problem, terms),
            cores=self._plans(len(terms.cores), steps),
            own=self._plans(2, terms.horizon),
            cursor=np.zeros(4, dtype=np.int64),
            excesses=np.zeros((max(terms.horizon, steps), len(model.excess))),
        )
        self.prove([core.shape for core in terms.cores])

    def prove(self, shapes: ArrayLike) -> None:
        """Verify the cores, with these shapes [cores, states, states]."""
        cores, backup = self.machine.cores, self.machine.backup
        cores.ends[:, LENGTH] = UNVERIFIED
        cores.centres[:, 0] = backup.states
        generators = np.zeros((len(backup.states), len(backup.cost) + 1, len(backup.cost)))
        generators[:, :-1] = shapes
        steps = np.array([core.steps for core in self.terms.cores], dtype=np.int64)
        prove_cores(self.machine, self.uncertain, generators, steps, TINY)

    @property
    def unproved(self) -> list[int]:
        """The cores whose tubes were not verified. A planner that has any makes no loop."""
        return np.flatnonzero(self.machine.cores.ends[:, LENGTH] == UNVERIFIED).tolist()

    @property
    def stages_bounded(self) -> int:
        """How far the tube of the last core got, whether or not it was verified."""
        return int(self.machine.cursor[BOUNDED])

    def plan_lengths(self, states: Floats) -> Ints:
        """The steps in which the backup takes each state to a core, or −1 for no plan."""
        return self._started(states)[:, 2].astype(np.int64)

    def can_start(self, states: Floats) -> Bools:
        """Which states are in the safe set and not terminal."""
        return np.asarray(self._started(states)[:, 0] <= FALLBACK)

    def tube_from(self, state: Floats) -> Floats:
        """The factors of the stages of the backup's plan, of which there may be none."""
        machine, kernel = self.new_loop(np.ones(len(self.problem.inputs)), 0)
        report = np.empty((1, 3))
        kernel(START, TINY, np.array([state]), np.zeros((1, len(self.problem.inputs))), report)
        return np.array(machine.own.factors[0, : max(int(report[0, 2]), 0)])

    def _started(self, states: Floats) -> Floats:
        inputs = np.zeros((len(states), len(self.problem.inputs)))
        report = np.empty((len(states), 3))
        _, kernel = self.new_loop(np.ones(inputs.shape[1]), 0)
        kernel(START, TINY, np.ascontiguousarray(states), inputs, report)
        return report

    def require_proved(self) -> None:
        if self.unproved:
            raise InputError(
                f"{self.problem.source}: core {self.unproved[0] + 1} of the certificate cannot be "
                "proved. Do not use it. Certify again."
            )

    def new_loop(self, weights: Floats, iterations: int) -> tuple[PlanMemory, Kernel]:
        """Memory that shares nothing writable with any other loop, and the kernel bound to it."""
        self.require_proved()
        model, backup = self.machine.model, self.machine.backup
        written = ("forms", "excess", "generators", "offset", "solution", "box", "matrix")
        machine = PlanMemory(
            model=replace(model, **{name: getattr(model, name).copy() for name in written}),
            backup=replace(backup, values=aligned_zeros(len(backup.values))),
            cores=self.machine.cores,
            own=self._plans(2, self.terms.horizon),
            cursor=np.zeros(4, dtype=np.int64),
            excesses=np.zeros((self.terms.horizon, len(model.excess))),
        )
        handover = self.terms.handover
        memory = search.PlanSearch(
            settings=np.array(
                [handover, self.terms.horizon, iterations, *[handover] * 2, 0], dtype=np.int64
            ),
            vectors=np.tile(weights, (5, 1)),
            cuts=np.zeros((search.MAX_CUTS, len(weights) + 2)),
            peaks=np.zeros((search.MAX_CUTS, 2), dtype=np.int64),
        )
        kernel = typed(filter_rows, machine, memory, 0, TINY, *[np.empty((1, 1))] * 3)
        return machine, partial(kernel, machine, memory)

    def _plans(self, count: int, steps: int) -> Plans:
        n, m = len(self.problem.states), len(self.problem.inputs)
        shapes = ((n,), (n, n), (m,), (m, n), ())
        centres, factors, inputs, gains, margins = (
            np.zeros((count, steps + 1, *shape)) for shape in shapes
        )
        return Plans(centres, factors, inputs, gains, margins, np.full((count, 2), UNVERIFIED))
