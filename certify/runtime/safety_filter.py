"""The safety filter: the nearest input that a certificate admits."""

import threading
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from certify.results.certificate import Certificate
from certify.results.validation import require_evidence
from certify.runtime.arguments import require_usable, rows, scaled_weights, vector, whole
from certify.runtime.decay import checked_decay, preference
from certify.runtime.kernel.codes import FALLBACK, PASSED
from certify.runtime.kernel.entries import Filtering, filter_rows, measure_rows
from certify.runtime.kernel.handle import handle_of
from certify.runtime.kernel.machine import MAX_ITERATIONS, Machine, build_machine, threshold_of
from certify.runtime.loop import Loop
from certify.runtime.objective.lattice import CostFunction, least_admitted
from certify.runtime.objective.learned import Objective, ObjectiveSearch
from certify.runtime.sampling import covered_states
from certify.runtime.status import STATUSES, Decision, Decisions, Status
from proofs.jit import typed
from systems.arrays import Bools, Floats
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.io.files import PathLike, located

_NAMES = np.array([status.value for status in STATUSES])
_NO_REPORT = np.empty((0, 3))
_FLOAT = np.dtype(np.float64)


class _PerThread(threading.local):
    """The kernels release the interpreter lock, so each thread gets working memory of its own."""

    def __init__(self, machine: Machine, kernel: Filtering) -> None:
        self.handle = handle_of(machine.fresh())
        self.filter_one = partial(kernel, self.handle, _NO_REPORT)


class _WithoutLoop:
    """Stands in for `_PerThread` where the certificate is of the rule `lookahead`."""

    def __getattr__(self, name: str) -> Any:
        raise InputError(
            "A lookahead filter keeps a plan from one step to the next, so each closed loop needs "
            "its own. Write loop = safety.loop(), and then loop.step(state, reference)."
        )


class SafetyFilter:
    """From a state in the safe set, returns an input in the input box with Q(x, u) <= κ.

    Q, κ and the level come from the certificate alone. Nearness is Σ weights·(u − reference)².
    One of the search's `max_iterations` computes Q at four inputs; a low cap costs nearness and
    never safety. A filter keeps nothing from one step to the next, and threads may share it.

    With a `decay`, it prefers the admitted inputs that give up at most that share of the margin
    level − q in one step, and gives way if it finds none.

    Every method takes readings, if the problem has a sensor error, and wraps periodic states.
    With a lookahead certificate, only a `loop` takes steps.
    """

    def __init__(
        self,
        certificate: Certificate,
        *,
        allow_statistical: bool = False,
        weights: ArrayLike | None = None,
        max_iterations: int = MAX_ITERATIONS,
        decay: float | None = None,
    ) -> None:
        require_usable(certificate, allow_statistical)
        self._certificate = certificate
        self._states = certificate.problem.states
        self._inputs = certificate.problem.inputs
        self._centre = self._inputs.centre
        self._shapes = (len(self._states),), (len(self._inputs),)
        self._proved = certificate.status == "proved"
        self._threshold = threshold_of(certificate)
        self._options: dict[str, Any] = {
            "allow_statistical": allow_statistical,
            "weights": scaled_weights(weights, self._inputs),
            "max_iterations": max_iterations,
            "decay": (decay := checked_decay(decay)),
        }
        self._planning = None
        if certificate.lookahead is not None:
            from certify.runtime.lookahead.filter import PlanningFilter

            self._planning = PlanningFilter(certificate, **self._options)
            self._own: _PerThread | _WithoutLoop = _WithoutLoop()
            return
        self._machine = build_machine(certificate, weights, max_iterations, decay)
        self._preference = None
        if decay is not None:
            names = (self._states * self._inputs).names
            self._preference = Function([preference(certificate, decay, self._threshold)], names)
        kernel = typed(filter_rows, handle_of(self._machine), _NO_REPORT, *[np.empty(1)] * 2)
        self._own = _PerThread(self._machine, kernel)
        self._objective_search = ObjectiveSearch(self._machine, self._inputs)
        # Compile now, so that the first step is as quick as any.
        self.step(certificate.safe_state, self._inputs.centre)
        self.covers([certificate.safe_state])

    @classmethod
    def load(
        cls,
        path: PathLike,
        *,
        allow_statistical: bool = False,
        weights: ArrayLike | None = None,
        max_iterations: int = MAX_ITERATIONS,
        decay: float | None = None,
    ) -> "SafetyFilter":
        """The filter of a certificate file. It trusts the file: `sacbf check` proves it again."""
        certificate = Certificate.load(path)
        with located(str(path)):
            require_evidence(certificate)
        return cls(
            certificate,
            allow_statistical=allow_statistical,
            weights=weights,
            max_iterations=max_iterations,
            decay=decay,
        )

    @property
    def certificate(self) -> Certificate:
        return self._certificate

    def loop(self) -> Loop:
        """A new closed loop, whose `step` filters the references of one run."""
        return self._planning.loop(self.loop) if self._planning else Loop(self.step)

    def step(self, state: ArrayLike, reference: ArrayLike) -> Decision:
        """Filter one reference. A wrong shape raises an InputError; NaN gives `invalid`."""
        if (  # The usual case is written out, since `vector` would add a tenth to the step.
            type(state) is np.ndarray
            and type(reference) is np.ndarray
            and state.dtype is reference.dtype is _FLOAT
            and (state.shape, reference.shape) == self._shapes
        ):
            chosen = reference.copy()
            point = state.copy()
        else:
            chosen = vector(reference, self._inputs, "reference")
            point = vector(state, self._states, "state")
        code, margin, state_margin, _ = self._own.filter_one(point, chosen)
        certified = self._proved and code <= FALLBACK
        return tuple.__new__(Decision, (chosen, STATUSES[code], certified, margin, state_margin))

    def step_batch(self, states: ArrayLike, references: ArrayLike) -> Decisions:
        """`step` for each row of states [n, states] and references [n, inputs]."""
        points = rows(states, self._states, "batch of states")
        inputs = rows(references, self._inputs, "batch of references", len(points))
        report = np.empty((len(points), 3))
        filter_rows(self._own.handle, report, points.ravel(), inputs.ravel())
        codes = report[:, 0].astype(np.int64)
        certified = (codes <= FALLBACK) & self._proved
        return Decisions(inputs, _NAMES[codes], certified, report[:, 1], report[:, 2])

    def minimize(self, state: ArrayLike, objective: CostFunction) -> Decision:
        """The admitted input of least cost, where `objective(states, inputs)` gives a cost a row.

        The status is `corrected` if a cheaper input had to be refused, and `fallback` if no
        admitted input had a cost. A `decay` narrows the choice, as it does in `step`.
        """
        point = vector(state, self._states, "state")
        if type(objective) is Objective and not self._planning and self._preference is None:
            # The compiled search seldom needs the admitted input that the filter finds below.
            best, refused = self._objective_search.least_admitted(objective, point, self._centre)
            if best is not None and (decision := self.step(point, best)).status is Status.PASSED:
                return decision._replace(status=Status.CORRECTED) if refused else decision
        anchor = self.step(point, self._centre)
        if not (anchor.margin >= 0 and anchor.state_margin >= 0):
            return anchor
        if type(objective) is Objective:
            best, refused = self._objective_search.least_admitted(objective, point, anchor.input)
        else:
            best, refused = self._least_admitted(objective, point[None], anchor.input)
        decision = self.step(point, anchor.input if best is None else best)
        if decision.status == Status.PASSED and refused:
            return decision._replace(status=Status.FALLBACK if best is None else Status.CORRECTED)
        return decision

    def _least_admitted(
        self, objective: CostFunction, point: Floats, anchor: Floats
    ) -> tuple[Floats | None, bool]:
        """Search for `minimize` with any function, given one admitted input."""
        wrapped = self._certificate.problem.wrap(point)

        def preferred(inputs: Floats) -> Bools:
            if self._preference is None:
                return np.zeros(len(inputs), dtype=np.bool_)
            pairs = np.hstack([np.repeat(wrapped, len(inputs), axis=0), inputs])
            return self._preference(pairs)[:, 0] <= self._threshold

        def allowed(inputs: Floats) -> Bools:
            admitted = self.admits(np.repeat(point, len(inputs), axis=0), inputs)
            return admitted & preferred(inputs) if is_narrowed else admitted

        is_narrowed = preferred(anchor[None])[0]
        known = np.vstack([anchor, self._machine.seeds])
        return least_admitted(objective, wrapped, self._inputs, known, allowed)

    def contains(self, states: ArrayLike) -> Bools:
        """Which rows are in the safe set S, as the filter computes it."""
        value = self.state_value(states)
        return np.isfinite(value) & (value <= self._certificate.terms.level)

    def covers(self, states: ArrayLike) -> Bools:
        """Which rows are in the safe set and not terminal: the states the certificate speaks of."""
        return np.asarray(self._measure(states)[:, 0] == PASSED)

    def admits(self, states: ArrayLike, inputs: ArrayLike) -> Bools:
        """Which inputs are in the box and meet Q(x, u) <= κ. That is safe only where `covers`.

        With a lookahead certificate it is safe only through a `loop`, which keeps the plan.
        """
        value = self.action_value(states, inputs)
        return np.isfinite(value) & (value <= self._threshold)

    def state_value(self, states: ArrayLike) -> Floats:
        """q for each row, as the filter computes it. NaN outside the domain."""
        return self._measure(states)[:, 2]

    def action_value(self, states: ArrayLike, inputs: ArrayLike) -> Floats:
        """Q for each row, as the filter computes it. NaN outside the domain or the input box."""
        return self._measure(states, inputs)[:, 1]

    def sample(self, count: int, *, seed: int | np.random.Generator = 0) -> Floats:
        """Random states [count, states] that the certificate covers, to start runs from."""
        rng = np.random.default_rng(seed)
        return covered_states(self._certificate, self.covers, whole(count, "count", 0), rng)

    def _measure(self, states: ArrayLike, inputs: ArrayLike | None = None) -> Floats:
        points = rows(states, self._states, "batch of states")
        if self._planning:
            return self._planning.measure(points, inputs)
        if inputs is None:
            inputs = np.full((len(points), len(self._inputs)), np.nan)
        chosen = rows(inputs, self._inputs, "batch of inputs", len(points))
        report = np.empty((len(points), 3))
        measure_rows(self._own.handle, points, chosen, report)
        return report

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the certificate and the options. The copy compiles when it is built."""
        return partial(type(self), **self._options), (self._certificate,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SafetyFilter":
        return self  # A filter is immutable, so copies can share it.

    def __repr__(self) -> str:
        return f"<SafetyFilter of {self._certificate!r}>"
