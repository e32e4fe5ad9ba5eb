"""Files that sacbf recognises and does not read, each with the lines that convert it.

Most of them can only be opened by running code that they hold.
"""

from collections.abc import Sequence

from systems.errors import InputError

_IF_TRUSTED = "If you trust the file, convert it, where n is the number of inputs:"

TORCHSCRIPT = f"""is TorchScript, which is a program. {_IF_TRUSTED}
    model = torch.jit.load(path).eval()
    torch.onnx.export(model, (torch.zeros(1, n),), "net.onnx", dynamo=False)"""

EXPORTED_PROGRAM = """is a .pt2 program from torch.export. If you trust the file, convert it:
    program = torch.export.load(path)
    torch.onnx.export(program, f="net.onnx")"""

_FROM_KERAS = """Convert it to ONNX:
    model = keras.models.load_model(path)
    model.export("net.onnx", format="onnx")"""

KERAS = f"is a Keras model (.keras). {_FROM_KERAS}"

HDF5 = f"is an HDF5 file, such as Keras writes. {_FROM_KERAS}"

_PICKLED_OBJECT = """A pickled object is only rebuilt by running its code. If you trust the file, \
save its weights alone, or pass the module itself to load_network:
    model = torch.load(path, weights_only=False)
    torch.save(model.state_dict(), "weights.pt")"""

PICKLE = """is a pickled Python object, which is only rebuilt by running its code. If you trust \
the file, load it with pickle.load or joblib.load, and save it in one of these ways:
    torch.save(model.state_dict(), "weights.pt")  # A PyTorch module.
    np.savez("weights.npz", **flax.traverse_util.flatten_dict(params, sep="/"))  # Flax.
    onnx.save(skl2onnx.to_onnx(model, X[:1]), "net.onnx")  # scikit-learn."""

FLAX_MSGPACK = """is a Flax checkpoint in MessagePack. Convert it to NPZ:
    params = flax.serialization.msgpack_restore(open(path, "rb").read())
    np.savez("weights.npz", **flax.traverse_util.flatten_dict(params, sep="/"))"""

_BY_FIRST_BYTES = {
    b"\x89HDF": HDF5,
    b"version https://git-lfs": "is only a Git LFS pointer. Fetch the file with `git lfs pull`.",
    b"\x1f\x8b": "is compressed. Unpack it with gunzip.",
    b"\x93NUMPY": "is one array with no names. Save the layers with np.savez(W1=…, b1=…).",
    b"# Created by Octave": "is in Octave's text format. Save it with save('-v7', file, …).",
}
_BY_SUFFIX = {".msgpack": FLAX_MSGPACK, ".pkl": PICKLE, ".pickle": PICKLE, ".joblib": PICKLE}


def pickled_object(name: str) -> str:
    """The remedy for a pickled object in the entry `name`, or for a whole file if that is empty."""
    keys = "".join(f"[{key if key.isdecimal() else repr(key)}]" for key in name.split(".") if key)
    return _PICKLED_OBJECT.replace("weights_only=False)", f"weights_only=False){keys}")


def refuse_known_start(content: bytes) -> None:
    for start, remedy in _BY_FIRST_BYTES.items():
        if content.startswith(start):
            raise InputError(remedy)


def refuse_known_suffix(suffix: str) -> None:
    if suffix in _BY_SUFFIX:
        raise InputError(_BY_SUFFIX[suffix])


def refuse_known_zip(names: Sequence[str]) -> None:
    """Tell a zip's format from the names of its members."""
    inner = {name.partition("/")[2] for name in names}
    if "archive_format" in inner or any("serialized_exported_program" in name for name in names):
        raise InputError(EXPORTED_PROGRAM)
    if "constants.pkl" in inner:
        raise InputError(TORCHSCRIPT)
    if "config.json" in names and any(name.startswith("model.weights") for name in names):
        raise InputError(KERAS)
