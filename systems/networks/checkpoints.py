"""Open the files that hold weights by name: PyTorch's checkpoints, safetensors and NPZ."""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib import format as npy

from systems.errors import InputError
from systems.io.array_files import Npz, ObjectArrayError
from systems.io.pickles import PickleReader, is_torch_stream, read_member, typed_array
from systems.io.zip_files import open_zip
from systems.networks import conversions
from systems.networks.dense import BARE_WEIGHT_OPTIONS, LoadOptions, listed
from systems.networks.entries import Unreadable, flatten
from systems.networks.matlab.reader import holds_variables, read_variables
from systems.networks.named_layers import read_layers, stored_layers
from systems.networks.network import Network
from systems.networks.stable_baselines import read_agent

_SAFETENSORS_TYPES = {
    "F64": "float64",
    "F32": "float32",
    "F16": "float16",
    "BF16": "bfloat16",
    "BOOL": "bool",
    **{f"I{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"U{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
}


def is_checkpoint(content: bytes) -> bool:
    """Whether the file is a zip, a pickle of protocol 2 to 5, or safetensors."""
    starts = (b"PK\x03\x04", b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
    return content.startswith(starts) or _is_safetensors(content)


def read_checkpoint(content: bytes, limit: int, options: LoadOptions) -> Network:
    options.allow("a checkpoint", *BARE_WEIGHT_OPTIONS)
    reader = PickleReader(limit)
    if content.startswith(b"PK\x03\x04"):
        archive = open_zip(io.BytesIO(content), limit)
        if "policy.pth" in archive.namelist():
            return read_agent(archive, reader, options)
        saved = _zip_contents(archive, reader)
    elif _is_safetensors(content):
        saved = _safetensors(content, reader.precisions)
    elif is_torch_stream(content):
        saved = reader.torch_stream(content)
    else:
        raise InputError(conversions.PICKLE)
    entries = flatten(saved)
    # A layer named "" or `net` whose weight is `W` is one of MATLAB's layouts.
    layers = stored_layers(entries)
    has_convention = any(layer.layout for layer in layers.values())
    if not has_convention and len(layers) < 2 and holds_variables(saved):
        return read_variables(saved, options, is_matlab=False)
    if not layers:
        for name, entry in entries.items():
            if isinstance(entry.value, Unreadable):
                raise InputError(f"holds {entry.value.kind}. {conversions.pickled_object(name)}")
    return read_layers(entries, options, precisions=reader.precisions)


def _zip_contents(archive: zipfile.ZipFile, reader: PickleReader) -> Any:
    names = archive.namelist()
    conversions.refuse_known_zip(names)
    if Npz(archive):
        return _npz(archive, reader)
    for name in names:
        folder, _, file = name.partition("/")
        if file == "data.pkl":
            return reader.torch_zip(archive, folder)
    raise InputError(
        f"is a zip of {listed(names) or 'nothing'}, which is no network that sacbf reads. "
        "Unpack it, or export the model to ONNX."
    )


def _npz(archive: zipfile.ZipFile, reader: PickleReader) -> dict[str, Any]:
    arrays = Npz(archive)
    saved: dict[str, Any] = {}
    for name in arrays:
        try:
            array = arrays[name]
            saved[name] = array.item() if array.ndim == 0 and array.dtype.kind in "fiub" else array
        except ObjectArrayError:
            # np.savez stores a dictionary or a ragged list as a pickle after the array's header.
            member = io.BytesIO(read_member(archive, f"{name}.npy"))
            header_size = int.from_bytes(member.read(2 * npy.read_magic(member)[0]), "little")
            saved[name] = reader.plain(member.read()[header_size:])
    others = (name for name in archive.namelist() if not name.endswith((".npy", "/")))
    return saved | dict.fromkeys(others, Unreadable("another file in the zip"))


def _is_safetensors(content: bytes) -> bool:
    return content[8:10] == b'{"'


def _safetensors(content: bytes, precisions: set[str]) -> Mapping[str, Any]:
    """The tensors, and the texts that the header holds under `__metadata__`."""
    from safetensors import SafetensorError, deserialize

    try:
        tensors = deserialize(content)  # type: ignore[no-untyped-call, unused-ignore]
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    except (SafetensorError, ValueError) as error:
        raise InputError(f"is damaged ({error}). Save it again.") from None
    saved: dict[str, Any] = {}
    for name, tensor in sorted(tensors):
        if tensor["dtype"] not in _SAFETENSORS_TYPES:
            saved[name] = Unreadable(f"a tensor of the type {tensor['dtype']}")
        elif math.prod(tensor["shape"]):
            flat = typed_array(tensor["data"], _SAFETENSORS_TYPES[tensor["dtype"]], precisions)
            saved[name] = np.reshape(flat, tensor["shape"])
    if metadata := header.get("__metadata__"):
        saved["__metadata__"] = metadata
    return saved
