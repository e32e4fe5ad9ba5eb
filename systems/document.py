"""The schema of a problem file: what it says, before any expression is parsed."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from systems.errors import InputError, suggestion

VERSION = 1

Number = Annotated[float, Field(allow_inf_nan=False)]
Expression = str | Number
Ranges = dict[str, list[float]]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Constraints(Table):
    safe: Annotated[list[str], Field(min_length=1)]
    terminal: list[str] = []


class Learning(Table):
    expert: dict[str, Expression] | None = None


class BarrierTable(Table):
    state: Expression | None = None
    cbf: Expression | None = None
    state_action: Expression | None = None
    beta: Number | None = None
    actions: Annotated[list[list[Number]], Field(min_length=1)] | None = None
    expert: dict[str, Expression] | None = None
    safe_when: Literal["negative", "positive"] = "negative"


class Document(Table):
    version: int = VERSION
    name: str = "problem"
    states: Annotated[Ranges, Field(min_length=1)]
    inputs: Annotated[Ranges, Field(min_length=1)]
    networks: dict[str, str] = {}
    define: dict[str, Expression] = {}
    dynamics: dict[str, Expression] | None = None
    disturbance: Ranges = {}
    constraints: Constraints
    learning: Learning = Learning()
    barrier: BarrierTable | None = None

    def plain(self) -> dict[str, Any]:
        """The document as dictionaries and lists, fit for TOML and JSON."""
        return {"version": self.version} | self.model_dump(exclude_defaults=True)


def read_document(data: Any) -> Document:
    """Validate parsed TOML or JSON."""
    version = data.get("version", VERSION) if isinstance(data, dict) else VERSION
    if isinstance(version, int) and version != VERSION:
        raise InputError(
            f"it has format version {version}, and this sacbf reads version {VERSION}. "
            "Upgrade sacbf."
        )
    try:
        return Document.model_validate(data)
    except ValidationError as error:
        # A misspelt key also makes the right one missing; the misspelling is the better clue.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    path = [str(part) for part in fault["loc"]]
    place = " ".join([f"[{path[0]}]", *path[1:2]]) if path else "the document"
    if fault["type"] == "extra_forbidden":
        raise InputError(f"{place}: unknown key. {suggestion(path[-1], _keys(path[:-1]))}")
    if fault["type"] == "missing":
        raise InputError(f"{place} is missing. Add it; `sacbf init` writes an example.")
    raise InputError(f"{place}: {fault['msg']}, but it is {str(fault['input'])[:60]}.")


def _keys(path: list[str]) -> list[str]:
    table: Any = Document
    for key in path:
        kind = table.model_fields[key].annotation
        table = (get_args(kind) or [kind])[0]
    return list(table.model_fields)
