"""Join the parts of the C filter with one certificate's tables, and write the two files."""

import hashlib
import re
from importlib import resources
from pathlib import Path

from numpy.typing import ArrayLike

from certify import checker
from certify.export.operations import cases
from certify.export.tables import barrier_contents, operations_in
from certify.results.certificate import Certificate
from certify.runtime.arguments import require_usable
from certify.runtime.kernel.machine import MAX_ITERATIONS, build_machine
from systems.errors import InputError
from systems.io.files import PathLike, write_atomically

_VECTOR_WIDTHS = {"avx512f": 8, "avx2": 4}  # In doubles. `vectors.c` is written once for each.


def export_c(
    certificate: Certificate,
    folder: PathLike,
    *,
    name: str = "sacbf",
    allow_statistical: bool = False,
    weights: ArrayLike | None = None,
    max_iterations: int = MAX_ITERATIONS,
    decay: float | None = None,
    check: bool = True,
) -> tuple[Path, Path]:
    """Write `NAME_filter.h` and `NAME_filter.c`, and return their paths.

    Every C name begins with `name`, so that one program can hold several filters. The other
    options are those of `SafetyFilter`. The C code reports its steps as certified, so the
    certificate is checked first, unless `check` is off.
    """
    require_usable(certificate, allow_statistical)
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name):
        raise InputError(
            f"The name {name!r} cannot begin C names. Use up to 40 of a-z, 0-9 and _, "
            "starting with a letter."
        )
    prefix = name.upper()
    if certificate.lookahead is None:
        machine = build_machine(certificate, weights, max_iterations, decay)
        contents = barrier_contents(certificate, machine, prefix)
    else:
        from certify.export.lookahead.tables import lookahead_contents

        contents = lookahead_contents(certificate, prefix, weights, max_iterations, decay)
    macros = contents.sizes
    data = contents.tables
    if check and (checked := checker.check(certificate)).certificate is None:
        raise InputError(f"{certificate.problem.source}: is not exported. {checked.message}")
    # The source refuses the header of another export, whose sizes may differ.
    stamp = f"0x{hashlib.sha256((macros + data).encode()).hexdigest()[:8]}UL"
    macros += f"\n#define {prefix}_STAMP {stamp}"
    guard = f'#if {prefix}_STAMP != {stamp}\n#error "The header is of another export."\n#endif\n'
    preamble, *rest = (_template(part, name) for part in contents.parts)
    vectors = [
        _template("vectors.c", name).replace("@ISA", isa).replace("@WIDTH", str(width))
        for isa, width in _VECTOR_WIDTHS.items()
        if contents.has_vectors
    ]
    source = "\n".join([preamble, *vectors, *rest])
    source = source.replace("/* @cases */", cases(operations_in(contents.code)))
    paths = Path(folder) / f"{name}_filter.h", Path(folder) / f"{name}_filter.c"
    write_atomically(paths[1], source.replace("/* @tables */", guard + data))
    write_atomically(paths[0], _template(contents.header, name).replace("/* @sizes */", macros))
    return paths


def _template(part: str, name: str) -> str:
    text = resources.files("certify.export").joinpath(part).read_text(encoding="ascii")
    return re.sub(r"\bSACBF_", f"{name.upper()}_", re.sub(r"\bsacbf_", f"{name}_", text))
