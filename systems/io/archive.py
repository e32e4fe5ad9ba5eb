"""A zip of one versioned JSON manifest and flat arrays, with a hash that detects damage.

`manifest.json` holds `format` and `version`. A member `NAME.f64` or `NAME.i32` holds raw
little-endian numbers. `SHA256SUMS` lists every other member, as `sha256sum` would.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from systems.errors import InputError
from systems.io.files import PathLike, read_bytes, write_atomically
from systems.io.zip_files import ZIP_DAMAGE, open_zip

MAX_BYTES = 2**30
MAX_EXPANDED_BYTES = 2**31
MAX_MANIFEST_BYTES = 64 * 2**20

Arrays = Mapping[str, NDArray[Any]]

_TYPES: dict[str, np.dtype[Any]] = {"f64": np.dtype("<f8"), "i32": np.dtype("<i4")}
_MANIFEST = "manifest.json"
_SUMS = "SHA256SUMS"


def write_archive(path: PathLike, manifest: Mapping[str, Any], arrays: Arrays) -> None:
    """Write atomically. The same content always gives the same bytes."""
    members = {_MANIFEST: json.dumps(manifest, indent=1, allow_nan=False).encode()}
    for name, array in arrays.items():
        suffix = "f64" if array.dtype.kind == "f" else "i32"
        members[f"{name}.{suffix}"] = array.astype(_TYPES[suffix], copy=False).tobytes()
    members[_SUMS] = _sums(members)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 3)
    write_atomically(path, buffer.getvalue())


def read_archive(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], Arrays]:
    """The manifest and the arrays of a file whose format is `kind`, up to version `newest`."""
    content = read_bytes(path, limit=MAX_BYTES)
    try:
        if not zipfile.is_zipfile(io.BytesIO(content)):
            raise ValueError("it is not a whole zip")
        members = _members(content)
        manifest = json.loads(members[_MANIFEST])
        if manifest["format"] != kind:
            raise InputError(f"is a {manifest['format']}, not a {kind}. Check the path.")
        if manifest["version"] not in range(1, newest + 1):
            raise InputError(
                f"has format version {manifest['version']}, which is newer than this sacbf "
                f"reads ({newest}). Upgrade sacbf."
            )
        if members.pop(_SUMS) != _sums(members):
            raise ValueError("its hashes do not match its content")
        del members[_MANIFEST]
        arrays = {
            name[:-4]: np.frombuffer(data, _TYPES[name[-3:]]) for name, data in members.items()
        }
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (*ZIP_DAMAGE, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: is damaged, or is not a {kind} ({error}). Restore it, or make it again."
        ) from None
    return manifest, arrays


def _members(content: bytes) -> dict[str, bytes]:
    with open_zip(io.BytesIO(content), MAX_EXPANDED_BYTES) as archive:
        if archive.getinfo(_MANIFEST).file_size > MAX_MANIFEST_BYTES:
            raise InputError(f"its manifest is above the limit of {MAX_MANIFEST_BYTES >> 20} MiB.")
        # A size given to read() also caps what is inflated, should the header understate it.
        return {e.filename: archive.open(e).read(e.file_size) for e in archive.infolist()}


def _sums(members: Mapping[str, bytes]) -> bytes:
    lines = (f"{hashlib.sha256(members[name]).hexdigest()}  {name}\n" for name in sorted(members))
    return "".join(lines).encode()
