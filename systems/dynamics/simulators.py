"""A user's simulator as a `Step`.

This is the one place where sacbf runs a user's code. A simulator is named in code or on the
command line, never by a file that sacbf reads.
"""

import importlib
import importlib.util
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from systems.arrays import Floats
from systems.box import in_words
from systems.dynamics.call_limit import CallCounter, require_limit
from systems.dynamics.periodic import shortest_change
from systems.errors import InputError, suggestion
from systems.io.files import located
from systems.problems.problem import Problem

_FORMS = "Write file.py:name, module:name or gym:ID."
_CALLS = (
    "A simulator takes (state, input) and returns the next state: as vectors, or as arrays with "
    "one row for each sample."
)


class CheckedSimulator:
    """A `Step` that calls the user's simulator and checks what it returns. `as_step` makes one.

    The simulator is given the true state. It may return a periodic state wrapped or unwrapped.
    """

    def __init__(
        self, function: Callable[..., Any], problem: Problem, name: str, vectorised: bool
    ) -> None:
        self.name = name
        self.vectorised = vectorised
        self.states = problem.states
        self.inputs = problem.inputs
        self.periods = problem.periods
        self.calls = CallCounter()
        self._function = function

    def __call__(self, states: Floats, inputs: Floats) -> Floats:
        self.calls.spend(len(states))
        with located(f"simulator {self.name}"):
            result = self._run(states, inputs)
            for row in np.flatnonzero(~np.isfinite(result).all(axis=1))[:1]:
                raise InputError(
                    f"it returned {result[row].tolist()} {self._at(states[row], inputs[row])}. "
                    "It must be finite on all of [states] and [inputs]; correct it, or narrow them."
                )
        return result

    def _run(self, states: Floats, inputs: Floats) -> Floats:
        # Pass copies, since a simulator may update its arguments in place.
        x = np.array(states, dtype=np.float64)
        u = np.array(inputs, dtype=np.float64)
        if x.shape[1:] != (len(self.states),) or u.shape != (len(x), len(self.inputs)):
            raise InputError(
                f"it takes arrays [n, {len(self.states)}] and [n, {len(self.inputs)}], "
                f"but was given {list(x.shape)} and {list(u.shape)}."
            )
        result = np.empty(x.shape)
        if self.vectorised and len(x):
            with _guarded(lambda: f"on a batch of {len(x):,}"):
                batch = _numbers(self._function(x, u))
            if batch.shape != x.shape and (x.shape[1], batch.shape) != (1, x.shape[:1]):
                raise InputError(f"it returned {list(batch.shape)} for states {list(x.shape)}.")
            result[:] = batch.reshape(x.shape)
            return result
        row = 0
        with _guarded(lambda: self._at(states[row], inputs[row])):
            for row in range(len(x)):
                value = _numbers(self._function(x[row], u[row]))
                if value.shape != x.shape[1:] and value.squeeze().shape != x[row].squeeze().shape:
                    raise InputError(
                        f"it returned {list(value.shape)} for one state, in place of "
                        f"{len(self.states)} numbers ({', '.join(self.states.names)})."
                    )
                result[row] = value.ravel()
        return result

    def _at(self, state: Floats, action: Floats) -> str:
        values = self.states.named(state) | self.inputs.named(action)
        return "at " + in_words(values)

    def __repr__(self) -> str:
        return f"<Simulator {self.name}, {'vectorised' if self.vectorised else 'row by row'}>"


def as_step(
    simulator: Any,
    problem: Problem,
    *,
    vectorised: bool | None = None,
    name: str | None = None,
    max_calls: int | None = None,
) -> CheckedSimulator:
    """A function `(state, input) -> next state`, or a Gymnasium environment, as a `Step`.

    No test can show that a function which accepts one sample also treats a batch properly: it
    may take a norm over all rows, say. So such a function is called row by row, unless
    `vectorised`, or the function's own attribute of that name, says otherwise.
    The function is not called at all if its checks could exceed `max_calls`.
    """
    if isinstance(simulator, CheckedSimulator):
        return simulator
    # Use more rows than any dimension, so that a transposed result has the wrong shape.
    count = len(problem.states) + len(problem.inputs) + 5
    require_limit(max_calls, 3 * count)  # For each of the two forms, and for the repetition.
    name = name or str(getattr(simulator, "__name__", type(simulator).__name__))
    with located(f"simulator {name}"):
        if hasattr(simulator, "reset") and hasattr(simulator, "action_space"):
            from systems.dynamics.environments import environment_function

            with _guarded(lambda: "while it was set up"):
                simulator = environment_function(simulator, problem)
                vectorised = False
        if not callable(simulator):
            raise InputError(f"it is neither a function nor a Gymnasium environment. {_CALLS}")
        if vectorised is None:
            vectorised = getattr(simulator, "vectorised", getattr(simulator, "vectorized", None))
        rng = np.random.default_rng(0)
        states = problem.states.sample(count, rng)
        inputs = problem.inputs.sample(count, rng)
        faults = []
        for batched in (False, True) if vectorised is None else (bool(vectorised),):
            step = CheckedSimulator(simulator, problem, name, batched)
            try:
                together = step._run(states, inputs)
                break
            except InputError as fault:
                faults.append(str(fault))
        else:
            raise InputError(" And: ".join([*dict.fromkeys(faults)]) + f" {_CALLS}")
        _check_repeatable(step, states, inputs, together)
    step.calls.spend(2 * count + len(faults))  # A form that does not fit fails on its first call.
    return step


def _check_repeatable(
    step: CheckedSimulator, states: Floats, inputs: Floats, together: Floats
) -> None:
    """Each sample must give the same answer alone, and after other samples than before."""
    for row in reversed(range(len(states))):
        (alone,) = step._run(states[row : row + 1], inputs[row : row + 1])
        # The tolerance allows for float32 sums, whose order may depend on the size of a batch.
        tolerance = (1e-5 if step.vectorised else 1e-9) * (np.abs(alone) + step.states.width)
        if (np.abs(shortest_change(step.periods, alone - together[row])) > tolerance).any():
            raise InputError(
                f"it returned {together[row].tolist()} and then {alone.tolist()} "
                f"{step._at(states[row], inputs[row])}. The next state must depend on that state "
                "and input alone: not on other rows, earlier calls or noise. "
                "State process noise under [disturbance], and leave sensor noise out."
            )


def load_simulator(source: str, problem: Problem, max_calls: int | None = None) -> CheckedSimulator:
    """Import and wrap `file.py:name`, `module:name` or `gym:ID`. This runs that code."""
    home, _, name = source.rpartition(":")
    with located(f"simulator {source}"), _guarded(lambda: "while it was loaded"):
        if source.startswith("gym:"):
            from systems.dynamics.environments import make_environment

            found = make_environment(source.removeprefix("gym:"))
        elif not home or not name:
            raise InputError(f"it does not name a function. {_FORMS}")
        else:
            found = _import(home)
            for part in name.split("."):
                if not hasattr(found, part):
                    known = [key for key in dir(found) if not key.startswith("_")]
                    raise InputError(f"{home} has no '{part}'. {suggestion(part, known)}")
                found = getattr(found, part)
            if isinstance(found, type):
                found = found()
    return as_step(found, problem, name=source, max_calls=max_calls)


def _import(home: str) -> Any:
    path = Path(home)
    is_file = path.suffix == ".py"
    folder = str(path.resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        # This lets the file import its neighbours, as it could when run by `python`.
        sys.path.append(folder)
    if not is_file:
        return importlib.import_module(home)
    spec = importlib.util.spec_from_file_location(f"_sacbf_simulator_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"there is no file {home}. Check the path.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _numbers(value: Any) -> Floats:
    array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    if array.dtype.kind not in "fiu":
        raise InputError(f"it returned {repr(value)[:60]}, in place of real numbers.")
    return array.astype(np.float64, copy=False)


@contextmanager
def _guarded(when: Callable[[], str]) -> Iterator[None]:
    """Run the user's code. What it prints stays out of `--json`, and it cannot end the process."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        entries = [
            entry
            for entry in traceback.extract_tb(error.__traceback__)
            if Path(entry.filename).parent != Path(__file__).parent
            and not entry.filename.startswith("<")
            and Path(entry.filename).name != "contextlib.py"
        ]
        place = f" ({Path(entries[0].filename).name}, line {entries[0].lineno})" if entries else ""
        raise InputError(f"{when()} it raised {type(error).__name__}: {error}{place}.") from error
