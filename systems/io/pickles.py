"""Read a pickle, such as a PyTorch checkpoint, as plain data, without running any of it.

A pickle is a list of calls to functions that it names. Here no name is ever imported. Each call
is only recorded, and the records of tensors, NumPy arrays and dictionaries are then rebuilt by
the code below. Any other object becomes a `PickledObject`, which says what class it was.
"""

import io
import math
import pickle
import pickletools
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from systems.errors import InputError
from systems.io.zip_files import ZIP_DAMAGE

MAX_DEPTH = 64
MAX_VALUES = 2_000_000
MAX_CHARACTERS = 4_000_000  # Of all texts. One that is stored once and used twice counts twice.

# The first pickle in a file from before PyTorch 1.6 is this number.
_TORCH_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGE_TYPES = {
    "torch.DoubleStorage": "float64",
    "torch.FloatStorage": "float32",
    "torch.HalfStorage": "float16",
    "torch.BFloat16Storage": "bfloat16",
    "torch.LongStorage": "int64",
    "torch.IntStorage": "int32",
    "torch.ShortStorage": "int16",
    "torch.CharStorage": "int8",
    "torch.ByteStorage": "uint8",
    "torch.BoolStorage": "bool",
}
_TENSORS = ("torch._utils._rebuild_tensor", "torch._utils._rebuild_tensor_v2")
_PARAMETERS = ("torch._utils._rebuild_parameter", "torch._utils._rebuild_parameter_with_state")
_DICTIONARIES = ("collections.OrderedDict", "collections.defaultdict", "builtins.dict")
_SEQUENCES = ("builtins.set", "builtins.frozenset", "collections.deque", "torch.Size")
# Objects that cannot hold a number of the network, and are kept as their name.
_LABELS = re.compile(r"(pathlib|datetime)\..*|torch\.(device|torch_version\..*)|builtins\.range")
_DAMAGE = (
    *ZIP_DAMAGE,
    *(pickle.UnpicklingError, struct.error, AttributeError, LookupError, MemoryError, TypeError),
)


@dataclass(frozen=True)
class PickledObject:
    """An object of class `kind`. `contents` has its attributes, items and arguments by name."""

    kind: str
    contents: dict[Any, Any]


def typed_array(raw: Any, kind: str, precisions: set[str]) -> NDArray[Any]:
    """The little-endian numbers in `raw`. NumPy has no bfloat16, so `precisions` records it."""
    if kind == "bfloat16":  # It is the upper half of a float32.
        precisions.add(kind)
        return (np.frombuffer(raw, "<u2").astype(np.uint32) << 16).view(np.float32)
    return np.frombuffer(raw, np.dtype(kind).newbyteorder("<"))


class PickleReader:
    """Reads pickles whose arrays take at most `limit` bytes in all."""

    def __init__(self, limit: int) -> None:
        self.remaining = limit
        self.values = 0
        self.characters = 0
        self.precisions: set[str] = set()
        self._read_storage: Callable[[str], bytes] = {"": b""}.__getitem__
        self._open: set[int] = set()  # The containers that are being rebuilt, by their id.
        self._storages: dict[tuple[str, str], NDArray[Any]] = {}

    def plain(self, content: bytes) -> Any:
        """What `pickle.dumps` stored."""
        with _reporting_damage():
            return self._rebuild(_record(io.BytesIO(content)), 0)

    def torch_zip(self, archive: zipfile.ZipFile, folder: str) -> Any:
        """What `torch.save` stored, in the format of PyTorch 1.6 and later."""
        with _reporting_damage():
            order = f"{folder}/byteorder"
            if order in archive.namelist() and read_member(archive, order) != b"little":
                raise InputError("is big-endian. Load it with PyTorch, and save it again.")
            self._storages = {}
            self._read_storage = lambda key: read_member(archive, f"{folder}/data/{key}")
            return self.plain(read_member(archive, f"{folder}/data.pkl"))

    def torch_stream(self, content: bytes) -> Any:
        """The older format: five pickles, and then each storage after its number of elements."""
        with _reporting_damage():
            file = io.BytesIO(content)
            kinds: dict[str, str] = {}
            _magic, _version, _system, saved, keys = (_record(file, kinds) for _ in range(5))
            storages = {}
            for key in keys:
                (count,) = struct.unpack("<Q", file.read(8))
                kind = _STORAGE_TYPES[kinds[key]].replace("bfloat", "float")
                storages[key] = file.read(count * np.dtype(kind).itemsize)
            self._storages = {}
            self._read_storage = storages.__getitem__
            return self._rebuild(saved, 0)

    def _rebuild(self, value: Any, depth: int) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(
                f"holds more than the limit of {MAX_VALUES:,} values, or of {MAX_DEPTH} levels. "
                "Save the weights alone, with torch.save(model.state_dict(), path)."
            )
        self.characters += len(value) if isinstance(value, str) else 0
        if self.characters > MAX_CHARACTERS:
            raise InputError(
                f"holds more than the limit of {MAX_CHARACTERS:,} characters of text. "
                "Save the weights alone, with torch.save(model.state_dict(), path)."
            )
        if id(value) in self._open:
            return None  # It refers back to a container of its own, which is read only once.
        self._open.add(id(value))
        try:
            return self._plain_value(value, depth)
        finally:
            self._open.remove(id(value))

    def _plain_value(self, value: Any, depth: int) -> Any:
        if isinstance(value, dict):
            return {
                self._key(key, depth): self._rebuild(item, depth + 1) for key, item in value.items()
            }
        if isinstance(value, list | tuple | set | frozenset):
            return [self._rebuild(item, depth + 1) for item in value]
        if isinstance(value, type) and issubclass(value, _RecordedCall):
            return str(value.function)  # A class or a function, such as torch.nn.Tanh.
        return self._call(value, depth + 1) if isinstance(value, _RecordedCall) else value

    def _key(self, key: Any, depth: int) -> Any:
        is_plain = isinstance(key, str) or (isinstance(key, int) and abs(key) < 2**64)
        return key if is_plain else str(self._rebuild(key, depth + 1))

    def _call(self, call: "_RecordedCall", depth: int) -> Any:
        function = call.function
        args = call.args
        # A seventh argument holds flags, such as that the stored numbers are to be negated.
        if function in _TENSORS and args[0][1].function in _STORAGE_TYPES and not any(args[6:]):
            return self._tensor(*args[:4])
        if function in _PARAMETERS:
            return self._rebuild(args[0], depth)
        if function == "_codecs.encode":  # Protocol 2 writes bytes so.
            self._spend(len(args[0]) // 2)  # An array that is made of them counts in full.
            return str.encode(args[0], "latin1")
        if function == "builtins.bytes" and not args:
            return b""
        if function.startswith("numpy.") and (array := self._numpy(call, depth)) is not None:
            return array
        if _LABELS.fullmatch(function):
            return function
        if function in _SEQUENCES:
            return self._rebuild([*(args[0] if args else ()), *call.appended], depth)
        if function in _DICTIONARIES:
            given = [arg for arg in args if isinstance(arg, list | dict)]
            return self._rebuild({**dict(*given), **call.items}, depth)
        if function == "copyreg._reconstructor":
            function = args[0].function
            args = args[2:]
        contents = dict(call.items)
        for number, part in enumerate([*args, *call.appended]):
            contents[number] = part
        if isinstance(call.state, dict) and not contents.keys() & call.state.keys():
            contents |= call.state
        elif call.state is not None:
            contents["state"] = call.state
        return PickledObject(function, self._rebuild(contents, depth))

    def _tensor(self, storage: Any, offset: int, shape: Any, strides: Any) -> NDArray[Any]:
        kind = _STORAGE_TYPES[storage[1].function]
        key = storage[2]
        if (kind, key) not in self._storages:
            self._storages[kind, key] = typed_array(self._read_storage(key), kind, self.precisions)
        flat = self._storages[kind, key]
        if min(offset, *shape, *strides, 0) < 0:
            raise ValueError("a size is negative")
        self._spend(math.prod(shape) * flat.itemsize)
        if not math.prod(shape):
            return np.empty(shape, flat.dtype)
        # NumPy checks that the offset and the strides stay inside the buffer.
        steps = [stride * flat.itemsize for stride in strides]
        return np.ndarray(shape, flat.dtype, flat, offset * flat.itemsize, steps).copy()

    def _numpy(self, call: "_RecordedCall", depth: int) -> Any:
        name = call.function.rpartition(".")[2]
        if name == "dtype":
            return str(call.args[0])
        if name == "scalar":
            dtype, data = call.args
            shape = ()
            is_fortran = False
        elif name == "_reconstruct":
            shape, dtype, is_fortran, data = call.state[-4:]
        elif name == "_frombuffer":
            data, dtype, shape, order = call.args
            is_fortran = order == "F"
        else:
            return None
        data = self._rebuild(data, depth)
        if dtype.args[0] in ("O4", "O8"):
            return data if shape else data[0]
        if not re.fullmatch(r"[biufUS][0-9]{1,6}", dtype.args[0]) or dtype.state[1] not in "<>|=":
            return None
        self._spend(len(data))
        array = np.frombuffer(data, dtype.state[1] + dtype.args[0])
        array = array.reshape(shape, order="F" if is_fortran else "C")
        return array.item() if name == "scalar" else array

    def _spend(self, size: int) -> None:
        self.remaining -= size
        if self.remaining < 0:
            raise InputError("expands beyond the limit on a network's size.")


def is_torch_stream(content: bytes) -> bool:
    """Whether a file that starts as a pickle was written by `torch.save`."""
    return _TORCH_MAGIC.to_bytes(10, "little") in content[:32]


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """One file of a zip. No more is inflated than its header states."""
    with _reporting_damage():
        entry = archive.getinfo(name)
        with archive.open(entry) as member:
            return member.read(entry.file_size)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"is damaged ({type(error).__name__}). Save it again.") from None


class _RecordedCall:
    """Stands in for whatever a pickle names, and keeps what the pickle does to the result."""

    function = ""
    args: tuple[Any, ...]
    state: Any
    items: dict[Any, Any]
    appended: list[Any]

    def __new__(cls, *args: Any, **keywords: Any) -> "_RecordedCall":
        call = super().__new__(cls)
        call.args = args
        call.state = None
        call.items = dict(keywords)
        call.appended = []
        return call

    def __call__(self, *args: Any) -> "_RecordedCall":
        return type(self)(*self.args, *args)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[key] = value

    def append(self, value: Any) -> None:
        self.appended.append(value)


class _RecordingUnpickler(pickle.Unpickler):
    storage_kinds: dict[str, str]

    def find_class(self, module: str, name: str) -> type:
        module = {"__builtin__": "builtins", "copy_reg": "copyreg"}.get(module, module)
        return type("Recorded", (_RecordedCall,), {"function": f"{module}.{name}"})

    def persistent_load(self, reference: Any) -> Any:
        """PyTorch refers to a tensor's numbers as ("storage", type, key, device, count)."""
        if reference[0] != "storage":
            return reference[1]  # The class of a module, in the older format.
        if any(reference[5:]):
            raise ValueError("views of a storage are not read")
        self.storage_kinds[reference[2]] = reference[1].function
        return reference


def _record(file: io.BytesIO, storage_kinds: dict[str, str] | None = None) -> Any:
    """The next pickle in the file, with a `_RecordedCall` in place of each object."""
    start = file.tell()
    # The unpickler allocates whatever sizes and indices it is told, so they are checked first.
    for count, (opcode, argument, _) in enumerate(pickletools.genops(file)):
        if count > 4 * MAX_VALUES:
            raise InputError(f"holds more than the limit of {MAX_VALUES:,} values.")
        if "PUT" in opcode.name and int(argument or 0) > count + 1:
            raise ValueError("an index is out of range")
    size = file.tell() - start
    file.seek(start)
    unpickler = _RecordingUnpickler(io.BytesIO(file.read(size)), encoding="latin1")
    unpickler.storage_kinds = {} if storage_kinds is None else storage_kinds
    return unpickler.load()
