"""The schema of a problem file: what it says, before any expression is parsed.

Version 2 adds continuous time, periodic states, parameters, measurement error, matrices, more
functions, more options for networks, and a model that was fitted to a log. A problem that uses none
of these is written as version 1.
"""

import reprlib
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from systems.errors import InputError, suggestion

VERSION = 2
MAX_VARIABLES = 1000

TOP_OF_FILE = "Put sample_time at the top of the file, ahead of the first table."

Number = Annotated[float, Field(allow_inf_nan=False)]
Size = Annotated[float, Field(allow_inf_nan=False, ge=0, le=1e60)]
Expression = str | Number
Range = list[float | str]  # Each end is a number, or a constant expression.
Ranges = dict[str, Range]
Equations = dict[str, Expression | list[list[Expression]]]  # A list is a matrix, A or B.


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class StateTable(Table):
    range: Range
    periodic: bool = False


class Constraints(Table):
    safe: Annotated[list[str], Field(min_length=1)]
    terminal: list[str] = []


class Learning(Table):
    expert: dict[str, Expression] | None = None
    cbf: Expression | None = None  # A known CBF and its rate, for the supervised learner.
    beta: Annotated[float, Field(gt=0, lt=1)] | None = None
    equilibrium: dict[str, Number] | None = None  # Some states or inputs of a lookahead's core.
    trained_on: str | None = None  # Written by `systems.logs.record_training`.


class NetworkTable(Table):
    """A network's file, with the options of `load_network`."""

    file: str
    activation: str | list[str] | None = None
    output_activation: str | None = None
    layers: str | list[str] | None = None
    scaling: bool = True
    ignore: str | list[str] | None = None
    layout: str | None = None


class Assumptions(Table):
    jacobian: dict[str, dict[str, Size | list[Number]]] | None = None
    lipschitz: Size | None = None
    independent_rows: bool = False


class BarrierTable(Table):
    state: Expression | None = None
    cbf: Expression | None = None
    state_action: Expression | None = None
    beta: Number | None = None
    actions: Annotated[list[list[Number]], Field(min_length=1)] | None = None
    expert: dict[str, Expression] | None = None
    safe_when: Literal["negative", "positive"] = "negative"


class Noise(Table):
    """Estimated standard deviations, in the state's own unit. No claim rests on them."""

    residual: Size
    # These two are left out if the log cannot tell them apart.
    sensor: Size | None = None
    process: Size | None = None


Count = Annotated[int, Field(ge=0, le=10**13)]


class FittedTable(Table):
    """A model that sacbf fitted to a noisy log, and its test. docs/formats.md describes it."""

    unit: Literal["episode", "row"]
    samples: Count
    violations: Count
    steps: Count
    checksum: str
    region: Annotated[list[str], Field(min_length=1)]
    dynamics: dict[str, Expression]
    residual: Ranges
    sensor_error: Ranges
    inputs: dict[str, Annotated[list[Expression], Field(min_length=2, max_length=2)]]
    noise: dict[str, Noise]


class Document(Table):
    version: int = 1  # Building the problem raises it to the version that its content needs.
    name: str = "problem"
    sample_time: Expression | None = None
    states: Annotated[dict[str, Range | StateTable], Field(min_length=1, max_length=MAX_VARIABLES)]
    inputs: Annotated[Ranges, Field(min_length=1, max_length=MAX_VARIABLES)]
    parameters: Annotated[Ranges, Field(max_length=MAX_VARIABLES)] = {}
    networks: dict[str, str | NetworkTable] = {}
    define: dict[str, Expression] = {}
    dynamics: Equations | None = None
    derivatives: Equations | None = None
    fitted: FittedTable | None = None
    disturbance: Ranges = {}
    measurement: Ranges = {}
    constraints: Constraints
    learning: Learning = Learning()
    assumptions: Assumptions = Assumptions()
    barrier: BarrierTable | None = None

    def plain(self) -> dict[str, Any]:
        """The document as dictionaries and lists, fit for TOML and JSON."""
        return {"version": self.version} | self.model_dump(exclude_defaults=True)


def read_document(data: Any) -> Document:
    """Validate parsed TOML or JSON."""
    version = data.get("version", VERSION) if isinstance(data, dict) else VERSION
    if isinstance(version, int) and not 1 <= version <= VERSION:
        raise InputError(
            f"it has format version {version}, and this sacbf reads up to {VERSION}. Upgrade sacbf."
        )
    try:
        return Document.model_validate(data)
    except ValidationError as error:
        raise InputError(_explain(error, data)) from None


_WANTED = {
    "string_type": "text in quotes",
    "float_type": "a number",
    "int_type": "a whole number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "list_type": "a list in [ ]",
    "dict_type": "a table",
    "model_type": "a table",
}


def _explain(error: ValidationError, data: Any) -> str:
    """One fault, in the file's own terms."""
    faults = [(_path(fault["loc"], data), fault) for fault in error.errors()]
    # A misspelt key also makes the right one missing; the misspelling is the better clue.
    # Of the forms that a value may take, the one that it came nearest to is the one to explain.
    path, fault = min(
        faults,
        key=lambda pair: (
            pair[1]["type"] != "extra_forbidden",
            pair[0][:2] != faults[0][0][:2],
            -len(pair[0]),
            pair[1]["type"].endswith("_type"),
        ),
    )
    if fault["type"] == "missing":
        path = [*path, str(fault["loc"][-1])]
    if fault["type"] != "extra_forbidden" and path[1:] == ["sample_time"]:
        return f"[{path[0]}] holds sample_time. {TOP_OF_FILE}"
    place = f"[{path[0]}] {'.'.join(path[1:])}".strip() if path else "the document"
    if path in (["version"], ["name"], ["sample_time"]):  # These keys are not tables.
        place = path[0]
    if fault["type"] == "extra_forbidden":
        return f"{place}: unknown key. {_nearest_key(path)}"
    if fault["type"] == "missing" and path[0] == "fitted":
        return f"{place} is missing. sacbf writes this table, so run on the log again."
    if fault["type"] == "missing":
        return f"{place} is missing. Add it; `sacbf init` writes an example."
    if fault["type"] == "too_short":
        return f"{place} is empty. Give it at least one entry."
    kinds = [
        other["type"]
        for at, other in faults
        if at == path and other["input"] is fault["input"] and other["type"] in _WANTED
    ]
    wanted = " or ".join(dict.fromkeys(_WANTED[kind] for kind in kinds))
    rule = f"should be {wanted}" if fault["type"].endswith("_type") and wanted else fault["msg"]
    return f"{place}: {rule.removeprefix('Input ')}, but it is {reprlib.repr(fault['input'])}."


def _path(location: tuple[int | str, ...], data: Any) -> list[str]:
    """The keys that lead to a fault, without pydantic's names for the branches of a union."""
    path = []
    for key in location:
        if isinstance(data, dict) and key in data:
            path.append(str(key))
            data = data[key]
    return path


_TABLES: dict[str, type[Table]] = {
    "networks": NetworkTable,
    "constraints": Constraints,
    "learning": Learning,
    "assumptions": Assumptions,
    "barrier": BarrierTable,
}


def _nearest_key(path: list[str]) -> str:
    if path[0] == "states" and path[1:]:
        return suggestion(path[-1], StateTable.model_fields)
    if path[0] == "fitted" and path[1:]:
        return "sacbf writes this table, so run on the log again."
    if path[-1] == "sample_time":
        return TOP_OF_FILE
    for name, table in reversed(_TABLES.items()):
        if path[-1] in table.model_fields and name != "networks":
            return f"It belongs under [{name}]."
    return suggestion(path[-1], (_TABLES[path[0]] if path[1:] else Document).model_fields)
