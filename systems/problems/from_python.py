"""`make_problem`: a problem from Python's own values, in place of a file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from systems.errors import InputError, suggestion
from systems.io.files import located
from systems.networks import load_network
from systems.networks.network import Network
from systems.problems.builder import build_problem
from systems.problems.problem import Problem
from systems.problems.schema import NetworkTable, read_document
from systems.problems.sympy_text import is_sympy, sympy_text

Table = Mapping[Any, Any]

_SOURCE = "make_problem"
_DEEPEST = 8  # No table of a problem nests this deep.


def make_problem(
    *,
    states: Table,
    inputs: Table,
    constraints: Table,
    name: str = "problem",
    sample_time: Any = None,
    parameters: Table | None = None,
    networks: Mapping[str, Any] | None = None,
    define: Table | None = None,
    dynamics: Table | Sequence[Any] | None = None,
    derivatives: Table | Sequence[Any] | None = None,
    disturbance: Table | None = None,
    measurement: Table | None = None,
    learning: Table | None = None,
    assumptions: Table | None = None,
    barrier: Table | None = None,
    version: int | None = None,
) -> Problem:
    """Build a problem. Each keyword is a table or a key of a problem file, with the same meaning.

    A list may be a tuple, a NumPy array or a SymPy matrix. An expression, a constraint or a name
    may be SymPy's. `dynamics` and `derivatives` may also list the expressions in the order of the
    states. Each of the `networks` is a path, a live torch module, what `load_network` returns, or
    a table with one of those as its `file` and the options of `load_network`.

    Bad input raises an InputError. `save_problem` writes the result as a problem file.
    """
    given = {key: value for key, value in locals().items() if value is not None}
    with located(_SOURCE):
        sources = given.pop("networks", {})
        if not isinstance(sources, Mapping):
            raise InputError('[networks] must be a table, as in networks={"q": module}.')
        tables = {key: _plain(value, f"[{key}]") for key, value in given.items()}
        for key in ("dynamics", "derivatives"):
            if isinstance(tables.get(key), list) and isinstance(tables.get("states"), dict):
                tables[key] = _by_state(key, tables[key], list(tables["states"]))
        document = read_document(tables | {"networks": {key: f"{key}.onnx" for key in sources}})
        loaded = {key: _network(key, source) for key, source in sources.items()}
    return build_problem(document, loaded, _SOURCE if name == "problem" else name)


def _plain(value: Any, place: str, depth: int = 0) -> Any:
    """The value in the types that TOML has. What has no such form is left for the schema."""
    if depth > _DEEPEST:
        raise InputError(f"{place} is nested too deeply.")
    if isinstance(value, Mapping):
        keys = [_plain(key, place, depth + 1) for key in value]
        if len(set(map(str, keys))) < len(keys):
            raise InputError(f"{place} has one name twice. Keep one of them.")
        return {
            key: _plain(each, f"{place} {key}", depth + 1)
            for key, each in zip(keys, value.values(), strict=True)
            if each is not None
        }
    if isinstance(value, list | tuple):
        return [_plain(each, place, depth + 1) for each in value]
    if isinstance(value, np.ndarray | np.generic) or (
        hasattr(value, "tolist") and hasattr(value, "shape")  # A tensor, or a SymPy matrix.
    ):
        return _plain(value.tolist(), place, depth + 1)
    if is_sympy(value):
        with located(place):
            return float(value) if value.is_Float or value.is_Integer else sympy_text(value)
    if callable(value):
        raise InputError(
            f"{place} is a Python function, which no proof can look into. Write an expression, "
            "name a torch module under `networks`, or pass a simulator to `certify` as `plant`."
        )
    return value


def _by_state(key: str, expressions: list[Any], names: list[str]) -> dict[str, Any]:
    if len(expressions) != len(names):
        raise InputError(
            f"[{key}] lists {len(expressions)} expression(s) for {len(names)} state(s). "
            f"Give one for each of {', '.join(map(str, names))}."
        )
    rows = (row[0] if isinstance(row, list) and len(row) == 1 else row for row in expressions)
    return dict(zip(names, rows, strict=True))


def _network(name: str, source: Any) -> Network:
    with located(f"[networks] {name}"):
        if not isinstance(source, Mapping) or any(hasattr(v, "shape") for v in source.values()):
            return load_network(source)
        known = [*NetworkTable.model_fields, "inputs"]
        for key in source.keys() - set(known):
            raise InputError(f"{key}: unknown key. {suggestion(str(key), known)}")
        if "file" not in source:
            raise InputError('has no file. Add "file", with a path or a torch module.')
        options = {key: value for key, value in source.items() if key != "file"}
        return load_network(source["file"], **options)
