"""Tell what kind of network a source holds, and hand it to the right reader."""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from systems.errors import InputError
from systems.io.files import located, read_bytes
from systems.networks import conversions
from systems.networks.dense import LoadOptions
from systems.networks.network import Network

MAX_BYTES = 256 * 2**20


def load_network(
    source: Any,
    *,
    activation: str | Sequence[str] | None = None,
    output_activation: str | None = None,
    layers: str | Sequence[str] | None = None,
    scaling: bool = True,
    inputs: int | Sequence[int] | None = None,
    ignore: str | Sequence[str] | None = None,
    layout: str | None = None,
) -> Network:
    """Read a network from a file, or from a live `torch.nn.Module`. No file can run code.

    The files are ONNX, NNet, MATLAB's .mat, PyTorch's checkpoints, stable-baselines3's zips,
    safetensors and NPZ. Where a file holds bare weights, these say what it does not:

    - `activation` follows each layer but the last: one name, or one for each hidden layer.
    - `output_activation` follows the last layer, which otherwise has none.
    - `layers` names the layers in order, or the module or struct that holds them.
    - `layout` is "W @ x" for weights [outputs, inputs], or "x @ W" for [inputs, outputs].

    An unused entry that could belong to the function, such as a mean or a further layer, is an
    error. `ignore` names the entries to leave out. The network's notes list all that is left out.

    `scaling=False` leaves out the input and output scaling that a file stores.
    `inputs` gives the width of each argument of a module, unless its first layer shows it.
    """
    options = LoadOptions(activation, output_activation, layers, scaling, inputs, ignore, layout)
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
    from systems.io.matlab import is_mat, read_mat
    from systems.networks.checkpoints import is_checkpoint, read_checkpoint
    from systems.networks.matlab.reader import read_variables

    conversions.refuse_known_start(content)
    suffix = path.suffix.lower()
    if is_mat(content):
        return read_variables(read_mat(io.BytesIO(content), MAX_BYTES), options, is_matlab=True)
    if is_checkpoint(content):
        return read_checkpoint(content, MAX_BYTES, options)
    conversions.refuse_known_suffix(suffix)
    if suffix == ".nnet":
        from systems.networks.nnet_reader import read_nnet

        options.allow("an NNet file", "scaling")
        return read_nnet(content, options)
    from systems.networks.onnx.reader import read_onnx

    network = read_onnx(content, path.parent, options)
    options.allow("an ONNX model", "ignore")
    return network


def network_to_onnx(network: Network) -> bytes:
    """A float64 ONNX model, which `load_network` reads back as the very same graph."""
    from systems.networks.onnx.writer import write_onnx

    return write_onnx(network)
