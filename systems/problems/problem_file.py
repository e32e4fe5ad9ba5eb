"""Problem files on disk, and the built-in ones."""

import itertools
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from systems.errors import InputError, suggestion
from systems.io.files import PathLike, located, read_bytes, write_atomically
from systems.io.text import unicode_encoding
from systems.networks import load_network, network_to_onnx
from systems.networks.network import Network
from systems.problems.builder import build_problem
from systems.problems.problem import Problem
from systems.problems.schema import BarrierTable, NetworkTable, read_document

MAX_BYTES = 4 * 2**20

_PLANTS = Path(__file__).parents[1] / "plants"
_NUMBER_LIST = re.compile(r"\[\n((?: +[-+.0-9e]+,\n)+) *\]")  # tomli_w gives each number a line.
_UNDECODED = "\ufffd"
# A pattern in a line that is not valid TOML, and the advice for it. The first match is taken.
_HINTS = (
    (_UNDECODED, " Save the file as UTF-8."),
    ("[“”„‘’]", ' Use straight quotes, as in "p".'),
    (r"^[^=\"']*[^\W\x00-\x7f][^=]*=", ' Put a name that is not ASCII in quotes, as in "θ" = ….'),
    ("[−–]", " Write the minus sign as -."),
    ("\xa0", " Replace the no-break space by a plain one."),
    (r"\"[^\"]*\\", " Write paths with /."),
    (r"=\s*[-+]?\d+,\d|\d;", " Write decimals with a point, and separate numbers by commas."),
    (r"(?<![\w\"])\.\d|\d\.(?!\d)", " Write a digit on both sides of a point, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)", " Write true and false in lower case."),
    (r"=\s*\[.*\bpi\b", ' Put an expression in quotes, as in ["-pi", "pi"].'),
    (r"=\s*[^\s\"'\[{]", ' Put an expression or a path in quotes, as in "p + v".'),
)


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _PLANTS.glob("*.toml"))


def load_problem(source: PathLike) -> Problem:
    """Read a problem file, or the built-in system of that name."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"load_problem takes a path or the name of a built-in system, and was given a "
            f"{type(source).__name__}. For tables in Python, use certify.make_problem(**tables)."
        )
    path = Path(source)
    if not path.is_file() and str(source) in built_in_names():
        path = _PLANTS / f"{source}.toml"
    elif not path.exists() and not path.suffix:
        hint = suggestion(str(source), built_in_names())
        raise InputError(f"{source}: is neither a file nor a built-in system. {hint}")
    content = read_bytes(path, limit=MAX_BYTES)
    with located(str(source)):
        document = read_document({"name": path.stem} | _parse(content))
        networks = {}
        for name, entry in document.networks.items():
            table = NetworkTable(file=entry) if isinstance(entry, str) else entry
            with located(f"[networks] {name}"):
                file = path.parent / table.file.replace("\\", "/")
                networks[name] = load_network(file, **table.model_dump(exclude={"file"}))
    return build_problem(document, networks, str(source))


def _parse(content: bytes) -> dict[str, Any]:
    text = content.decode(unicode_encoding(content), errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    lines = text.split("\n")
    try:
        data = tomllib.loads(text)
        # Bytes of an unknown code page do no harm in a comment.
        if _UNDECODED not in repr(data):
            return data
        number = next((n for n, line in enumerate(lines) if _UNDECODED in line.split("#")[0]), 0)
        fault = f"line {number + 1} cannot be decoded"
    except RecursionError:
        raise InputError("is nested too deeply to be a problem file.") from None
    except ValueError as error:
        fault = str(error)
        found = re.search(r"at line (\d+)", fault)
        number = int(found[1]) - 1 if found else len(lines) - 1
    line = lines[number].strip()[:300]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line.split("#")[0])), "")
    shown = f" The line is: {line[:80]}" if line and line.isprintable() else ""
    raise InputError(f"is not valid TOML: {fault}.{hint}{shown}")


def with_barrier(problem: Problem, table: BarrierTable, networks: Mapping[str, Network]) -> Problem:
    """The problem with another [barrier], whose expressions may call `networks`."""
    merged = {**problem.networks, **networks}
    files = {name: f"{name}.onnx" for name in merged}
    document = problem.document.model_copy(update={"barrier": table, "networks": files})
    return build_problem(document, merged, problem.source)


def save_problem(problem: Problem, path: PathLike) -> None:
    """Write a problem file, with its networks as ONNX files beside it."""
    if not isinstance(problem, Problem) or not isinstance(path, str | os.PathLike):
        raise InputError('save_problem takes a problem and a path, as in (problem, "plant.toml").')
    folder = Path(path).parent
    models = {name: network_to_onnx(network) for name, network in problem.networks.items()}
    files: dict[str, str] = {}
    for name in models:
        taken = {_folded(file) for file in files.values()}
        choices = (f"{name}{f'-{n}' if n > 1 else ''}.onnx" for n in itertools.count(1))
        files[name] = next(
            file for file in choices if _folded(file) not in taken and _is_free(folder / file)
        )
    tables = problem.document.model_copy(update={"networks": files}).plain()
    # tomli_w writes a nested table after the other keys, which would reorder the states.
    states = "".join(_state_line(name, entry) for name, entry in tables["states"].items())
    text = tomli_w.dumps(tables | {"states": {}}).replace(
        "\n[states]\n", f"\n[states]\n{states}", 1
    )
    text = _NUMBER_LIST.sub(lambda found: f"[{' '.join(found[1].split()).rstrip(',')}]", text)
    for name, model in models.items():
        write_atomically(folder / files[name], model)
    write_atomically(path, text)


def _state_line(name: str, entry: list[Any] | dict[str, Any]) -> str:
    if isinstance(entry, list):
        return tomli_w.dumps({name: entry})
    key = tomli_w.dumps({name: 0}).removesuffix(" = 0\n")
    ends = (tomli_w.dumps({"end": end}).removeprefix("end = ").strip() for end in entry["range"])
    periodic = "true" if entry.get("periodic") else "false"
    return f"{key} = {{ range = [{', '.join(ends)}], periodic = {periodic} }}\n"


def _folded(name: str) -> str:
    """A file's name as macOS and Windows compare it."""
    return unicodedata.normalize("NFKC", name).casefold()


def _is_free(path: Path) -> bool:
    """Whether writing there loses nothing but an earlier network of our own."""
    from systems.networks.onnx.writer import SIGNATURE

    try:
        with path.open("rb") as file:
            return file.read(len(SIGNATURE)) == SIGNATURE
    except OSError:
        return not os.path.lexists(path)
