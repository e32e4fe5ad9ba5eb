"""Problem files on disk, and the built-in ones."""

import tomllib
from collections.abc import Mapping
from pathlib import Path

import tomli_w

from systems.building import build_problem
from systems.document import BarrierTable, read_document
from systems.errors import InputError, suggestion
from systems.files import PathLike, located, read_bytes, write_atomically
from systems.networks import load_network, network_to_onnx
from systems.networks.network import Network
from systems.problem import Problem

MAX_BYTES = 4 * 2**20

_PLANTS = Path(__file__).parent / "plants"


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _PLANTS.glob("*.toml"))


def load_problem(source: PathLike) -> Problem:
    """Read a problem file, or the built-in system of that name."""
    path = Path(source)
    if not path.is_file() and str(source) in built_in_names():
        path = _PLANTS / f"{source}.toml"
    elif not path.exists() and not path.suffix:
        hint = suggestion(str(source), built_in_names())
        raise InputError(f"{source}: is neither a file nor a built-in system. {hint}")
    content = read_bytes(path, limit=MAX_BYTES)
    with located(str(source)):
        try:
            data = tomllib.loads(content.decode("utf-8-sig"))
        except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
            raise InputError(f"is not valid TOML: {error}.") from None
        document = read_document({"name": path.stem} | data)
        networks = {}
        for name, file in document.networks.items():
            with located(f"[networks] {name}"):
                networks[name] = load_network(path.parent / file)
    return build_problem(document, networks, str(source))


def with_barrier(problem: Problem, table: BarrierTable, networks: Mapping[str, Network]) -> Problem:
    """The problem with another [barrier], whose expressions may call `networks`."""
    merged = {**problem.networks, **networks}
    files = {name: f"{name}.onnx" for name in merged}
    document = problem.document.model_copy(update={"barrier": table, "networks": files})
    return build_problem(document, merged, problem.source)


def save_problem(problem: Problem, path: PathLike) -> None:
    """Write a problem file, with its networks as ONNX files beside it."""
    files = {name: f"{name}.onnx" for name in problem.networks}
    for name, network in problem.networks.items():
        write_atomically(Path(path).parent / files[name], network_to_onnx(network))
    document = problem.document.model_copy(update={"networks": files})
    write_atomically(path, tomli_w.dumps(document.plain()))
