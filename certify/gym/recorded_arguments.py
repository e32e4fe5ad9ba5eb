"""The wrapper's arguments as text, so that Gymnasium can write an environment's spec as JSON."""

import base64
import json
import tempfile
from pathlib import Path
from typing import Any

from certify.runtime.safety_filter import SafetyFilter
from systems.errors import InputError


class Recorded(str):
    """Text that stands for an object in JSON. `spec.make()` uses the object itself."""

    value: Any

    def __repr__(self) -> str:
        return repr(self.value)


def _recorded(text: str, value: Any) -> Recorded:
    recorded = Recorded(text)
    recorded.value = value
    return recorded


def record_filter(safety: SafetyFilter) -> Recorded:
    """The filter's options and its whole certificate file, in base 64."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "certificate.sacbf")
        safety.certificate.save(path)
        content = base64.b64encode(path.read_bytes()).decode()
    stored = {"certificate": content, "options": safety._options}
    return _recorded(json.dumps(stored, default=lambda array: array.tolist()), safety)


def record_function(function: Any) -> Recorded | None:
    """Only the function's name is written, since reading a spec must not run stored code."""
    if function is None:
        return None
    return _recorded(getattr(function, "__qualname__", type(function).__name__), function)


def restore_filter(given: Any) -> SafetyFilter:
    """The filter itself, or the one that `record_filter` wrote."""
    if isinstance(given, Recorded):
        given = given.value
    if isinstance(given, SafetyFilter):
        return given
    try:
        stored = json.loads(given)
        content = base64.b64decode(stored["certificate"])
        options = {
            name: stored["options"][name]
            for name in ("allow_statistical", "weights", "max_iterations")
        }
        options["decay"] = stored["options"].get("decay")  # A stored spec may have none.
    except (TypeError, ValueError, KeyError):
        raise InputError(
            f"FilterAction needs a SafetyFilter, but got {given!r:.80}. "
            "Make one with certify.SafetyFilter.load(path)."
        ) from None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "certificate.sacbf")
        path.write_bytes(content)
        return SafetyFilter.load(path, **options)


def restore_function(given: Any) -> Any:
    if isinstance(given, Recorded):
        return given.value
    if given is not None and not callable(given):
        raise InputError(
            f"state is {given!r}, which is not a function. A spec in JSON keeps only the "
            "function's name. Wrap the environment with FilterAction(env, safety, state=function)."
        )
    return given
