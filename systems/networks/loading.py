"""Tell what kind of network a source holds, and hand it to the right reader."""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from systems.errors import InputError
from systems.io.files import located, read_bytes
from systems.networks.dense import LoadOptions
from systems.networks.network import Network

MAX_BYTES = 256 * 2**20

_UNREAD = {
    b"\x89HDF": "is an HDF5 file, such as Keras writes. Export the model to ONNX.",
    b"version https://git-lfs": "is only a Git LFS pointer. Fetch the file with `git lfs pull`.",
    b"\x1f\x8b": "is compressed. Unpack it with gunzip.",
}


def load_network(
    source: Any,
    *,
    activation: str | Sequence[str] | None = None,
    output_activation: str | None = None,
    layers: str | Sequence[str] | None = None,
    scaling: bool = True,
    inputs: int | Sequence[int] | None = None,
) -> Network:
    """Read a network from a file, or from a live `torch.nn.Module`. No file can run code.

    The files are ONNX, NNet, MATLAB's .mat, PyTorch's weights-only checkpoints, safetensors and
    NPZ. Where a file holds bare weights, these say what it does not:

    - `activation` follows each layer but the last: one name, or one for each hidden layer.
    - `output_activation` follows the last layer, which otherwise has none.
    - `layers` names the layers of a checkpoint in order, or the module that holds them.

    `scaling=False` leaves out the input and output scaling that an NNet or .mat file stores.
    `inputs` gives the width of each argument of a module, unless its first layer shows it.
    """
    options = LoadOptions(activation, output_activation, layers, scaling, inputs)
    if isinstance(source, Network):
        options.allow("a Network")
        return source
    if isinstance(source, str | os.PathLike):
        content = read_bytes(source, limit=MAX_BYTES)
        with located(str(source)):
            return _read(content, Path(source), options)
    if "torch" in sys.modules and isinstance(source, sys.modules["torch"].nn.Module):
        from systems.networks.torch.reader import read_module

        with located(f"module {type(source).__name__}"):
            options.allow("a module", "inputs")
            return read_module(source, inputs)
    raise InputError(f"A {type(source).__name__} is no network. Give a path or a torch.nn.Module.")


def _read(content: bytes, path: Path, options: LoadOptions) -> Network:
    for start, remedy in _UNREAD.items():
        if content.startswith(start):
            raise InputError(remedy)
    if content.startswith(b"MATLAB"):
        from systems.io.matlab import read_mat
        from systems.networks.matlab.reader import read_variables

        return read_variables(read_mat(io.BytesIO(content), MAX_BYTES), options)
    if content.startswith((b"PK\x03\x04", b"\x80")) or content[8:10] == b'{"':
        from systems.networks.checkpoints import read_checkpoint

        return read_checkpoint(content, MAX_BYTES, options)
    if path.suffix.lower() == ".nnet":
        from systems.networks.nnet_reader import read_nnet

        options.allow("an NNet file", "scaling")
        return read_nnet(content, options)
    from systems.networks.onnx.reader import read_onnx

    network = read_onnx(content, path.parent)
    options.allow("an ONNX model")
    return network


def network_to_onnx(network: Network) -> bytes:
    """A float64 ONNX model, which `load_network` reads back as the very same graph."""
    from systems.networks.onnx.writer import write_onnx

    return write_onnx(network)
