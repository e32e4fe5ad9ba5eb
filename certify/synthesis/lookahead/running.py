"""`run` under the rule `lookahead`: design, check, and keep the best certificate."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from certify.checker import check
from certify.proving.verdict import versions
from certify.results.certificate import Certificate
from certify.results.result import Result
from certify.runtime.lookahead.checking import is_safe_state
from certify.runtime.lookahead.planner import Planner
from certify.synthesis.deadline import Deadline, OutOfTimeError
from certify.synthesis.lookahead.design import Proposal, proposals
from certify.theory.lookahead import MAX_STATES, TERMS
from certify.theory.thresholds import Allowance
from learners.core.checkpoint import Checkpoint
from learners.core.options import LearningOptions
from proofs.tubes.tape import UnsupportedGraphError
from systems.dynamics.equilibrium import NoEquilibriumError, NominalPlant
from systems.expressions.parser import NAME
from systems.problems.builder import build_problem
from systems.problems.problem import Problem


def run_lookahead(
    problem: Problem,
    options: LearningOptions,
    deadline: Deadline,
    path: Path | None,
    *,
    resume: bool,
    on_result: Callable[[Result], None],
) -> Result:
    """`path` is the file of the backup policy's checkpoint. `on_result` gets each better result."""
    if len(problem.states) > MAX_STATES:
        message = f"The rule lookahead takes up to {MAX_STATES} states. Use a smaller model."
        return Result(status="unknown", message=message, problem=problem)
    problem = _without_barrier(problem)
    checkpoint = Checkpoint(path, _identity(problem, options))
    if resume:
        checkpoint.restore()
    best = Result(status="unknown", message="No state was found to start from.", problem=problem)
    try:
        for proposal in proposals(problem, options, checkpoint, deadline.report):
            result = _checked(proposal, options.seed)
            if result and (result.safe_fraction or 0) >= (best.safe_fraction or 0):
                best = result
                on_result(best)
    except (NoEquilibriumError, UnsupportedGraphError) as error:
        return replace(best, message=f"No lookahead certificate was found. {error}")
    except OutOfTimeError:
        if best.certificate is None:
            return replace(
                best, message="The time limit passed before a core was proved. Raise it."
            )
        return replace(best, message=f"{best.message} The time limit cut the training short.")
    return best


def _checked(proposal: Proposal, seed: int) -> Result | None:
    """The checker's own verdict, if it is `proved`."""
    problem, scheme, terms = proposal
    states = NominalPlant(problem).safe_states(256, np.random.default_rng(0))
    states = np.vstack([[core.state for core in terms.cores], states])
    planner = Planner(*proposal)
    starts = states[planner.can_start(states)].tolist()
    start = next((each for each in starts if is_safe_state(planner, each)), None)
    if start is None:
        return None
    certificate = Certificate(
        problem=problem,
        status="proved",
        terms=TERMS,
        allowance=Allowance(),
        safe_state=tuple(start),
        scheme=scheme,
        lookahead=terms,
        provenance={"seed": str(seed), **versions()},
    )
    result = check(certificate)
    if result.certificate is None:
        return None
    stored = tuple(replace(each, seconds=0.0) for each in result.findings)
    certificate = replace(certificate, findings=stored, safe_fraction=result.safe_fraction)
    return replace(result, certificate=certificate, origin="certified")


def _without_barrier(problem: Problem) -> Problem:
    """The rule uses no [barrier], and so none of the networks that only it mentions."""
    document = problem.document.model_copy(update={"barrier": None, "networks": {}})
    words = set(NAME.findall(str(document.plain())))
    kept = {name: network for name, network in problem.networks.items() if name in words}
    files = {name: f"{name}.onnx" for name in kept}
    return build_problem(document.model_copy(update={"networks": files}), kept, problem.source)


def _identity(problem: Problem, options: LearningOptions) -> dict[str, str]:
    networks = {name: network.node.digest.hex() for name, network in problem.networks.items()}
    stated = json.dumps([problem.document.plain() | {"name": None}, networks])
    return {
        "problem": hashlib.sha256(stated.encode()).hexdigest(),
        "effort": str(float(options.effort)),
        "seed": str(options.seed),
    }
