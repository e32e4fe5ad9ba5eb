"""Open a zip file without inflating anything unchecked."""

import zipfile
import zlib
from typing import IO

from systems.errors import InputError

# What `zipfile` may raise for a damaged file.
ZIP_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


def open_zip(file: IO[bytes], limit: int) -> zipfile.ZipFile:
    """A zip whose members expand to at most `limit` bytes in all."""
    try:
        archive = zipfile.ZipFile(file)
    except ZIP_DAMAGE as error:
        raise InputError(f"is damaged ({error}). Save it again.") from None
    entries = archive.infolist()
    if sum(entry.file_size for entry in entries) > limit:
        raise InputError(f"expands beyond the limit of {limit / 2**20:,.0f} MiB.")
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
        raise InputError("uses a compression other than deflate. Save it again.")
    if len(set(archive.namelist())) < len(entries):
        raise InputError("holds two members of one name. Save it again.")
    return archive
