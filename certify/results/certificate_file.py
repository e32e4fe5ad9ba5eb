"""The certificate's stored form. docs/formats.md describes it."""

from typing import Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from certify.results.certificate_data import CertificateData, Samples
from certify.results.findings import Finding
from certify.results.validation import require_well_formed
from certify.theory.lookahead import Lookahead
from certify.theory.thresholds import Allowance, Terms
from systems.dynamics.flow import Scheme
from systems.errors import InputError
from systems.expressions.serialisation import Packed, pack, unpack
from systems.io.archive import Arrays, read_archive, write_archive
from systems.io.files import PathLike, located
from systems.networks.network import Network
from systems.problems.builder import build_problem
from systems.problems.problem import Problem
from systems.problems.schema import read_document

C = TypeVar("C", bound=CertificateData)

FORMAT = "sacbf certificate"
VERSION = 2  # A certificate is written as version 1 if that can hold it.

# What version 2 adds to a violation that a statistical certificate lists.
_VERSION_2_KEYS = ("parameters", "measurement", "next_measurement", "time")


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _StoredNetwork(_Record):
    inputs: int
    nodes: list[dict[str, Any]]
    output: int
    notes: tuple[str, ...]


class _CertificateManifest(_Record):
    format: str = FORMAT
    version: int = VERSION
    status: Literal["proved", "statistical"]
    terms: Terms
    allowance: Allowance
    safe_state: tuple[float, ...]
    findings: tuple[Finding, ...]
    epsilon_lower: float | None
    slack: float | None
    safe_fraction: float | None
    provenance: dict[str, str]
    problem: dict[str, Any]
    networks: dict[str, _StoredNetwork]
    samples: Literal["simulated", "logged"] | None = None
    scheme: Scheme | None = None
    lookahead: Lookahead | None = None


# The fields that a Certificate and its manifest hold in the same form.
_SHARED = [
    name
    for name in _CertificateManifest.model_fields
    if name not in ("format", "version", "problem", "networks", "samples")
]


def write_certificate(certificate: CertificateData, path: PathLike) -> None:
    networks = {}
    arrays: dict[str, Any] = {f"trees/{name}": tree for name, tree in certificate.trees.items()}
    for name, network in certificate.problem.networks.items():
        nodes, (output,), arrays[f"weights/{name}"] = pack([network.node])
        networks[name] = _StoredNetwork(
            inputs=network.inputs, nodes=nodes, output=output, notes=network.notes
        )
    manifest = _CertificateManifest(
        version=_version_for(certificate),
        problem=certificate.problem.document.plain(),
        networks=networks,
        **{name: getattr(certificate, name) for name in _SHARED},
    )
    if certificate.samples:
        manifest.samples = "logged" if certificate.samples.logged else "simulated"
        arrays["samples"] = certificate.samples.table
    fields = manifest.model_dump(mode="json", exclude=None if manifest.lookahead else {"lookahead"})
    write_archive(path, _as_version_1(fields) if manifest.version == 1 else fields, arrays)


def _version_for(certificate: CertificateData) -> int:
    """Without equations, version 1 samples only the obligations that involve the plant."""
    problem = certificate.problem
    samples_all = any(each.name == "feasible" and each.statistics for each in certificate.findings)
    is_new = certificate.lookahead or (samples_all and not problem.has_equations)
    return 2 if is_new else problem.document.version


def _as_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Remove the keys that version 1 lacks. They are empty for a problem of version 1."""
    del fields["scheme"]
    for finding in fields["findings"]:
        for violation in finding["statistics"]["seen"] if finding["statistics"] else ():
            for key in _VERSION_2_KEYS:
                del violation[key]
    return fields


def read_certificate(path: PathLike, kind: type[C]) -> C:
    """Read and validate the file, and give its contents as an instance of `kind`."""
    data, arrays = read_archive(path, FORMAT, VERSION)
    with located(str(path)):
        try:
            manifest = _CertificateManifest.model_validate(data)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            raise InputError(f"is damaged at {place}: {fault['msg']}. Certify again.") from None
        document = read_document(manifest.problem)
        networks = {name: _network(name, kept, arrays) for name, kept in manifest.networks.items()}
    problem = build_problem(document, networks, str(path))
    trees = {
        name.removeprefix("trees/"): array
        for name, array in arrays.items()
        if name.startswith("trees/") and array.dtype == np.int32
    }
    used = {f"trees/{name}" for name in trees} | {f"weights/{name}" for name in networks}
    if manifest.samples is not None:
        used.add("samples")
    with located(f"{path}: is damaged"):
        if not set(arrays) <= used:
            raise InputError("it holds an array that its manifest does not use. Certify again.")
        certificate = kind(
            problem=problem,
            trees=trees,
            samples=_samples(manifest, problem, arrays),
            **{name: getattr(manifest, name) for name in _SHARED},
        )
        require_well_formed(certificate)
    return certificate


def _network(name: str, stored: _StoredNetwork, arrays: Arrays) -> Network:
    with located(f"is damaged: network {name}"):
        numbers = arrays.get(f"weights/{name}", np.empty(0))
        (node,) = unpack(Packed(stored.nodes, [stored.output], numbers))
        return Network(stored.inputs, node, stored.notes)


def _samples(manifest: _CertificateManifest, problem: Problem, arrays: Arrays) -> Samples | None:
    if manifest.samples is None:
        return None
    numbers = arrays.get("samples")
    width = 2 * len(problem.states) + len(problem.inputs)
    if numbers is None or numbers.dtype != np.float64 or len(numbers) % width:
        raise InputError("its samples do not fit its problem. Certify again.")
    return Samples(numbers.reshape(-1, width), manifest.samples == "logged")
