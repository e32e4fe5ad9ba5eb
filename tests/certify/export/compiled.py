"""Exported filters, each compiled once, strictly and with the sanitizers on."""

import tempfile
from functools import cache
from pathlib import Path

from benchmarks.filter_native import NativeFilter

SANITIZED = "-O1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
FASTEST = "-O2 -march=native -ffp-contract=fast"  # With vectors and FMA, where there are any.

_scratch = tempfile.TemporaryDirectory()


@cache
def compiled(certificate, flags=SANITIZED, **options):
    return NativeFilter(certificate, Path(tempfile.mkdtemp(dir=_scratch.name)), flags, **options)
