"""Which files and versions a report speaks of, and how to get its verdict again."""

import hashlib
import io
import shlex
import tempfile
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import cast

from certify.report.numbers import Fact
from certify.report.subject import Subject
from systems.io.files import reading


def provenance(subject: Subject) -> list[Fact]:
    result = subject.result
    found = [Fact("file", str(subject.file or result.problem.source))]
    if digest := certificate_hash(subject):
        unsaved = "" if subject.file else "Of the file that saving the certificate gives."
        found.append(Fact("certificate SHA-256", digest, unsaved))
    found += [
        Fact(
            f"hash of {name}", network.node.digest.hex(), "Of its graph and weights, not of a file."
        )
        for name, network in result.problem.networks.items()
    ]
    if result.certificate:
        recorded = dict(result.certificate.provenance)
        options = [
            f"{key} {recorded.pop(key)}" for key in ("method", "backend", "seed") if key in recorded
        ]
        versions = [f"{key} {value}" for key, value in recorded.items()]
        found += [
            Fact("options", ", ".join(options)),
            Fact("certified with", ", ".join(versions)),
        ]
    made = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, by sacbf {_version()}"
    return [entry for entry in (*found, Fact("report made", made)) if entry.value]


def certificate_hash(subject: Subject) -> str | None:
    """Return the SHA-256 of the stored file, or else of the file that saving would write."""
    if subject.file is not None:
        return _hash(subject.file)
    if subject.result.certificate is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        subject.result.certificate.save(path := Path(folder, "certificate.sacbf"))
        return _hash(path)


def command(subject: Subject) -> str:
    """Return the command line that reproduces this verdict."""
    result = subject.result
    terms = result.terms
    if result.certificate or subject.failed_check:
        return f"sacbf check {_argument(str(subject.file or 'CERTIFICATE'))}"
    words = ["sacbf certify", _argument(result.problem.source)]
    if terms and terms.epsilon is None:
        words.append(
            f"--rule direct --level {float(terms.level)!r} --threshold {float(terms.kappa)!r}"
        )
    elif terms:
        words.append(f"--epsilon {float(terms.epsilon or 0)!r}")
    if any(each.method == "sampling" and each.name != "residual" for each in result.findings):
        words.append("--method sampling")
    if not result.problem.has_equations:
        words.append("--simulator SIMULATOR  # or --data LOG")
    return " ".join(words)


def _argument(path: str) -> str:
    return shlex.quote(f"./{path}" if path.startswith("-") else path)


def _hash(path: Path) -> str:
    with reading(path) as file:
        return hashlib.file_digest(cast(io.BufferedReader, file), "sha256").hexdigest()


def _version() -> str:
    try:
        return metadata.version("sacbf")
    except metadata.PackageNotFoundError:
        return "(not installed)"
