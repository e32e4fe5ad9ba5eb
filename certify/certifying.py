"""`certify`: from a problem with a barrier to a verdict."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from certify.proving import direct
from certify.proving.allowance import find_allowance
from certify.proving.budget import Budget
from certify.proving.checkpoint import ProofCache, fingerprint
from certify.proving.epsilon import FOR_PROOF, FOR_SAMPLING, EpsilonSearch
from certify.proving.options import (
    CertifyOptions,
    default_rule,
    given_barrier,
    require_in_range,
    select_options,
)
from certify.proving.outcome import Outcome
from certify.proving.plants import Plant, known_plant
from certify.proving.prover import Prover
from certify.proving.refinement import MOST_REFINEMENTS, refined
from certify.proving.verdict import conclude
from certify.results.result import Result
from certify.sampling.residual_bound import residual_finding
from certify.theory.obligations import conditions
from certify.theory.thresholds import Rule
from proofs.branch_and_bound.pool import WorkerPool
from proofs.obligation import Backend
from proofs.taylor.bounder import TaylorBounder
from proofs.workers import threads
from systems.dynamics.call_limit import OutOfCallsError, calls_made
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.io.files import PathLike
from systems.problems.problem import Problem
from systems.progress import Progress, silent

_SIMULATOR_FOR_FITTED = (
    "The simulator replaced the fitted model, with its residual box as the disturbance and its "
    "sensor error kept. That counts the sensor noise twice, so a good barrier may fail. For an "
    "exact test, put the barrier in your own problem file."
)


def certify(
    problem: Problem,
    *,
    plant: Any = None,
    method: str | None = None,
    rule: str | None = None,
    epsilon: float | None = None,
    level: float | None = None,
    threshold: float | None = None,
    largest: bool = False,
    backend: str = "native",
    time_limit: float | None = 3600.0,
    max_boxes: int | None = None,
    falsify: bool = True,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    confidence: float = 0.99,
    samples: int | None = None,
    max_violation_rate: float | None = None,
    trajectories: int = 0,
    horizon: int = 200,
    policy: Any = "reckless",
    max_calls: int | None = None,
    sample_all: bool = False,
    progress: Progress = silent,
) -> Result:
    """Prove, refute or test the problem's barrier. Bad input raises an InputError.

    plant       A simulator, or a log from `load_log`, in place of the problem's equations.
    method      "bounds" or "sampling". By default bounds, unless the plant allows no proof.
    rule        "theorem" or "direct". By default the theorem, but the direct rule for a barrier
                that has neither a Q nor a beta.
    epsilon     The ε to certify. By default the least is searched for, or with `largest` the
                greatest, which has the largest safe set. `epsilon` is then the least to try.
    level, threshold
                The direct rule's terms. Whichever is not given is searched for.
    backend     "native", or "auto_lirpa", whose boxes are closed again natively.
    time_limit, max_boxes
                The budget, in seconds and in boxes. None is no limit.
    falsify     Whether to follow gradients toward counterexamples. Points are tried regardless.
    workers, scheduler
                Threads on this machine, or the address of a dask.distributed scheduler.
    checkpoint, resume
                A file to save the work in as it goes, and whether to go on from it.
    confidence, samples, max_violation_rate
                For sampling: the confidence of all bounds together, the samples for each
                obligation, and a violation rate to reach and to tolerate.
    trajectories, horizon, policy
                For sampling: also test that many closed-loop runs of `horizon` steps.
    max_calls   The most transitions to ask of a simulator. Samples shrink to fit within it.
    sample_all  With a simulator: also sample the obligations that do not involve the plant, for
                a barrier that is too large for bounds.
    progress    Called with the name of a task and the share of it that is done.
    """
    given = select_options(locals())
    if not isinstance(problem, Problem):
        raise InputError(f"certify takes a Problem, not {problem!r:.60}. Use load_problem(path).")
    is_fitted = problem.fitted is not None and (plant is None or isinstance(plant, Transitions))
    # The barrier is proved for a fitted model, and the options for sampling concern its test.
    if is_fitted:
        if method == "sampling":
            raise InputError(
                f"{problem.source}: its plant is a fitted model, for which the barrier is proved "
                "by bounds. Leave out --method sampling."
            )
        require_in_range("max_violation_rate", max_violation_rate)
        given["max_violation_rate"] = None
        if plant is not None:
            from certify.sampling.residual_test import with_residual_test

            problem = with_residual_test(problem, plant)
            plant = None
    provable = plant is None or problem.jacobian is not None
    given["method"] = method or ("bounds" if provable else "sampling")
    given["rule"] = rule or default_rule(problem, asks_for_epsilon=epsilon is not None or largest)
    options = CertifyOptions(**given)
    if is_fitted:
        residual = residual_finding(problem, options.confidence, max_violation_rate)
        if residual.status == "unknown":
            message = f"The fitted model is not supported by its test: {residual.note}."
            return Result(
                status="unknown",
                message=message,
                problem=problem,
                findings=(residual,),
                failed=residual.name,
            )
    if plant is None and problem.has_equations and (q := given_barrier(problem)):
        from certify.proving.completion.attempts import certify_alone

        with _workers(options) as pool:

            def attempt(whole: Problem, limited: CertifyOptions) -> Result:
                equations = known_plant(whole, None, limited)
                return _certify(equations, limited, limited.rule_for(whole), pool, progress)

            progress("building Q from the plant's equations", 0.0)
            return certify_alone(problem, q, options, pool, attempt)
    chosen_rule = options.rule_for(problem)
    if plant is not None and not isinstance(plant, Transitions):
        from systems.dynamics.simulators import as_step

        plant = as_step(plant, problem, max_calls=max_calls)
    try:
        known = known_plant(problem, plant, options)
        with _workers(options) as pool:
            result = _certify(known, options, chosen_rule, pool, progress)
    except OutOfCallsError as error:
        result = Result(status="unknown", message=str(error), problem=problem)
    if problem.fitted is not None and plant is not None:
        result = replace(result, message=f"{result.message} {_SIMULATOR_FOR_FITTED}")
    return replace(result, simulator_calls=calls_made(plant))


def _certify(
    plant: Plant, options: CertifyOptions, rule: Rule, pool: WorkerPool, progress: Progress
) -> Result:
    problem = plant.problem
    backend = _backend(options.backend)
    required = conditions(problem, rule, plant.successor)
    cache = ProofCache(fingerprint(required.values()), options.checkpoint)
    if options.resume:
        cache.load(required)
    progress("preparing the kernel, which compiles on first use", 0.0)
    allowance, rounding, rounding_tree = find_allowance(problem)
    seconds = math.inf if options.time_limit is None else options.time_limit
    budget = Budget(seconds, options.max_boxes or math.inf)
    prover = Prover(
        problem=problem,
        conditions=required,
        allowance=allowance,
        backend=backend,
        workers=pool,
        cache=cache,
        budget=budget,
        follows_gradients=options.falsify,
        seed=options.seed,
        progress=progress,
    )
    if options.method == "sampling":
        from certify.sampling.sampler import sampler_for

        prover = sampler_for(prover, plant, options)
    outcome = _search(prover, options, rule)
    for refinement in range(1, MOST_REFINEMENTS + 1):
        if budget.expired or (finer := refined(plant, outcome.attempt, refinement)) is None:
            break
        # The cache files each tree under a hash of its obligation, so it serves every scheme.
        plant = finer
        prover = replace(prover, conditions=conditions(problem, rule, plant.successor))
        outcome = _search(prover, options, rule)

    if budget.interrupted:
        outcome = outcome._replace(remark=f"The search was interrupted. {outcome.remark}".strip())
    outcome.attempt.findings["rounding"] = rounding
    if problem.fitted is not None:  # `certify` has already held its bound against the user's rate.
        outcome.attempt.findings["residual"] = residual_finding(problem, options.confidence, 1.0)
    trees, samples = plant.evidence(outcome.attempt.trees | {"rounding": rounding_tree})
    result = conclude(problem, options, outcome, allowance, trees, samples, plant.successor.scheme)
    if result.status == "unknown" and (cache.trees or cache.points):
        cache.save()
    if options.trajectories and result.certificate and plant.step:
        from certify.sampling.trajectories import with_trajectories

        return with_trajectories(result, result.certificate, plant.step, options, progress)
    return result


def _search(prover: Prover, options: CertifyOptions, rule: Rule) -> Outcome:
    """Attempt the terms that the options fix, or else search for terms that hold."""
    terms = options.fixed_terms(prover.problem)
    if terms is not None:
        attempt = prover.attempt(terms, prover.budget, thorough=True)
        return Outcome(attempt, refuted=attempt.refuted)
    proving = options.method == "bounds"
    if rule == "direct":
        margins = direct.FOR_PROOF if proving else direct.FOR_SAMPLING
        return direct.direct_search(prover, options.level, options.threshold, margins)
    margins_on_epsilon = FOR_PROOF if proving else FOR_SAMPLING
    return EpsilonSearch(
        prover, rule, margins_on_epsilon, largest=options.largest, floor=options.epsilon or 0
    ).run()


def _backend(name: str) -> Backend:
    if name == "native":
        return TaylorBounder
    from proofs.crown import crown_backend

    return crown_backend()


@contextmanager
def _workers(options: CertifyOptions) -> Iterator[WorkerPool]:
    with threads(options.workers) as local:
        if options.scheduler is None:
            yield local
        else:
            from proofs.branch_and_bound.cluster import cluster

            with cluster(options.scheduler) as remote:
                yield remote
