"""Prove the offline part of a lookahead certificate: its cores, and that a loop can start."""

import time
from collections.abc import Sequence

import numpy as np

from certify.results.certificate import Certificate
from certify.results.findings import Finding
from certify.results.guarantee_text import guarantee
from certify.results.result import Result
from certify.runtime.lookahead.planner import Planner
from certify.runtime.lookahead.plans import LENGTH
from proofs.points import enclose_at
from systems.dynamics.equilibrium import NominalPlant

FRACTION_SAMPLES = 4096


def is_safe_state(planner: Planner, state: Sequence[float]) -> bool:
    """`nonempty`: a loop can start at the state, and it is surely not terminal.

    A core may overlap the terminal set, so the first does not imply the second.
    """
    problem = planner.problem
    point = np.array([state], dtype=np.float64)
    if not planner.can_start(point)[0]:
        return False
    if problem.terminal is None:
        return True
    least, _ = enclose_at([problem.terminal], problem.states, problem.wrap(point)[0].tolist())
    return bool(least[0] > 0)


def check_lookahead(certificate: Certificate) -> Result:
    """`proved`, or else `unknown`. The certificate must be well formed."""
    assert certificate.lookahead is not None
    problem = certificate.problem
    planner = Planner(problem, certificate.scheme, certificate.lookahead)
    began = time.monotonic()
    planner.prove([core.shape for core in certificate.lookahead.cores])
    stages = int(planner.machine.cores.ends[:, LENGTH].sum())
    cores = Finding("cores", "proved", "bounds", stages, time.monotonic() - began)
    nonempty = Finding("nonempty", "proved", "point")
    if planner.unproved:
        note = f"the tube of core {planner.unproved[0] + 1} is not verified to return into it"
        cores = Finding("cores", "unknown", "bounds", open_share=1.0, note=note)
        nonempty = Finding("nonempty", "unknown", "point", note="it rests on the cores")
    elif not is_safe_state(planner, certificate.safe_state):
        nonempty = Finding("nonempty", "unknown", "point", note="no loop can start at its state")

    findings = nonempty, cores
    if faulty := next((each for each in (cores, nonempty) if each.status != "proved"), None):
        return Result(
            status="unknown",
            message=f"The certificate does not establish `{faulty.name}`: {faulty.note}. "
            "Do not use it. Certify again.",
            problem=problem,
            terms=certificate.terms,
            findings=findings,
            failed=faulty.name,
            origin="checked",
        )
    samples = NominalPlant(problem).safe_states(FRACTION_SAMPLES, np.random.default_rng(2**31))
    return Result(
        status="proved",
        message=guarantee(certificate, findings),
        problem=problem,
        terms=certificate.terms,
        findings=findings,
        safe_fraction=float(np.mean(planner.plan_lengths(samples) >= 0)) if len(samples) else None,
        certificate=certificate,
        origin="checked",
    )
