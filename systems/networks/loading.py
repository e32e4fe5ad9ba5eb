"""Tell what kind of network a source holds, and hand it to the right reader."""

from pathlib import Path
from typing import Any

from systems.errors import InputError
from systems.files import read_bytes
from systems.networks.network import Network

MAX_BYTES = 256 * 2**20


def load_network(
    source: Any, *, activation: Any = None, output_activation: Any = None, layers: Any = None
) -> Network:
    """Read a network."""
    if isinstance(source, Network):
        return source
    from systems.networks.onnx_reader import read_onnx

    content = read_bytes(source, limit=MAX_BYTES)
    try:
        return read_onnx(content, Path(source).parent)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def network_to_onnx(network: Network) -> bytes:
    """A float64 ONNX model, which `load_network` reads back as the very same graph."""
    from systems.networks.onnx_writer import write_onnx

    return write_onnx(network)
