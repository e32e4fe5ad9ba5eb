"""The public functions `learn` and `run`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from certify.results.result import Result
from certify.synthesis.deadline import Deadline
from certify.synthesis.lookahead import choice
from certify.synthesis.output_folder import OutputFolder
from certify.synthesis.sampling_options import SamplingOptions
from learners.core.options import LearningOptions
from learners.registry import learning_options, trainer_for
from systems.dynamics.call_limit import calls_made, limit_calls
from systems.dynamics.simulators import as_step
from systems.dynamics.step import Step
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.io.files import PathLike
from systems.logs import record_training, split_log
from systems.logs.splitting import without_training_record
from systems.problems.builder import without_equations
from systems.problems.problem import Problem
from systems.progress import Progress, silent

if TYPE_CHECKING:
    from learners.core.trainer import Training


def learn(
    problem: Problem,
    *,
    out: PathLike | None = None,
    learner: str | None = None,
    model: str | None = None,
    preset: str = "default",
    discount: float | None = None,
    features: str | None = None,
    effort: float = 1.0,
    seed: int = 0,
    plant: Step | Transitions | None = None,
    max_calls: int | None = None,
    resume: bool = False,
    progress: Progress = silent,
) -> Problem:
    """Return the problem with a learned barrier, which is not yet certified.

    See `run` for the options. If no safe set is found, an InputError says why.
    """
    options = learning_options(locals())
    folder = _output_folder(problem, out, resume)
    plant = _as_data_source(problem, plant, max_calls)
    problem, plant, options = _fit_noisy_log(problem, plant, options, SamplingOptions(), progress)
    training = _prepare_training(problem, plant, options, folder, resume, progress)
    from learners.core.threads import one_thread

    with one_thread():
        learned = trainer_for(training).first().problem
    if folder:
        folder.write_problem(learned)
    return learned


def run(
    problem: Problem,
    *,
    out: PathLike | None = None,
    learner: str | None = None,
    model: str | None = None,
    proof: str = "auto",
    preset: str = "default",
    discount: float | None = None,
    features: str | None = None,
    effort: float = 1.0,
    seed: int = 0,
    plant: Step | Transitions | None = None,
    max_calls: int | None = None,
    confidence: float = 0.99,
    max_violation_rate: float | None = None,
    trajectories: int | None = None,
    horizon: int = 200,
    policy: Any = "hostile",
    resume: bool = False,
    time_limit: float | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Result:
    """Learn, certify, repair and enlarge. The result holds the best certificate that was reached.

    `out` receives the problem with its networks, the certificate, the report and a checkpoint,
    from which `resume` takes the training that is already done. `plant` is a simulator or a log,
    in place of the equations. `model` is what Q holds: "equations", the default unless there is a
    `plant`, "learned", or "none". `effort` scales the training steps and the prover's budget.
    `proof` is "offline", "lookahead", or "auto", which tries both beyond four states.
    `max_calls` limits the transitions that are asked of a simulator. `confidence` and
    `max_violation_rate` are those of `certify`, for a statistical verdict. So are `trajectories`,
    `horizon` and `policy`, but a simulator gets closed-loop runs unless `trajectories` is 0.
    Equal arguments give equal results, unless `time_limit`, in seconds, cuts the run short, or
    `auto` has to choose.
    """
    options = learning_options(locals())
    deadline = Deadline(time_limit, progress)
    folder = _output_folder(problem, out, resume)
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}. Use at least 1.")
    sampling = SamplingOptions(
        confidence=confidence,
        max_violation_rate=max_violation_rate,
        trajectories=trajectories,
        horizon=horizon,
        policy=policy,
    )
    sampling.check_runs(problem, plant)
    if (plant is None and problem.fitted is None) or problem.jacobian is not None:
        sampling.refuse_for_proof()
    plant = _as_data_source(problem, plant, max_calls)
    write = folder.write if folder else lambda result: None

    def offline(limit: Deadline, is_kept: bool) -> Result:
        kept = folder if is_kept else None
        from certify.synthesis.cegis import CegisLoop
        from certify.synthesis.learning_error import with_learning_error
        from certify.synthesis.noise_advice import run_with_advice
        from certify.synthesis.noisy_logs import UnsupportedLogError
        from certify.synthesis.verifier import Verifier

        try:
            stated, source, chosen = _fit_noisy_log(problem, plant, options, sampling, progress)
        except UnsupportedLogError as error:
            return Result(status="unknown", message=str(error), problem=problem)
        training = _prepare_training(stated, source, chosen, kept, resume and is_kept, limit.report)
        verifier = Verifier(training.problem, source, chosen, limit, workers, sampling)
        loop = CegisLoop(training, verifier, write if is_kept else lambda result: None)
        is_fitted = stated.fitted is not None and source is None
        found = run_with_advice(training, problem, loop.run) if is_fitted else loop.run()
        is_direct = training.options.model == "none"
        return with_learning_error(found, verifier, options.seed) if is_direct else found

    resumes_offline = proof == "auto" and resume and folder and folder.checkpoint.exists()
    if choice.tries_lookahead(proof, problem, options, plant is not None) and not resumes_offline:
        from certify.synthesis.lookahead.running import run_lookahead

        path = folder.backup_checkpoint if folder else None
        result = run_lookahead(problem, options, deadline, path, resume=resume, on_result=write)
        if proof == "auto":
            result = choice.lookahead_or_offline(result, offline, deadline, options.effort)
    else:
        result = offline(deadline, True)
    if folder and result.findings:
        from certify.report import write_report

        folder.write(result)
        progress("Writing the report", 0.0)
        saved = replace(result, problem=replace(result.problem, source=str(folder.problem)))
        saved_as = folder.certificate if result.certificate else None
        write_report(saved, folder.report, saved_as=saved_as, plant=plant)
    return replace(result, simulator_calls=calls_made(plant))


def _output_folder(problem: Problem, out: PathLike | None, resume: bool) -> OutputFolder | None:
    """Check the arguments that concern the output, and return the folder if there is one."""
    if not isinstance(problem, Problem):
        raise InputError(f"{problem!r} is not a problem. Read it with load_problem first.")
    if resume and out is None:
        raise InputError("There is nothing to resume from. Give the folder of the run as `out`.")
    return None if out is None else OutputFolder(out, problem)


def _as_data_source(
    problem: Problem, plant: Step | Transitions | None, max_calls: int | None
) -> Step | Transitions | None:
    """Turn a simulator into a step function, and pass a log or None through."""
    if plant is not None and not isinstance(plant, Transitions):
        plant = as_step(plant, problem, max_calls=max_calls)
    limit_calls(plant, max_calls)
    return plant


def _fit_noisy_log(
    problem: Problem,
    plant: Step | Transitions | None,
    options: LearningOptions,
    sampling: SamplingOptions,
    progress: Progress,
) -> tuple[Problem, Step | Transitions | None, LearningOptions]:
    """Replace a noisy log by a model that is fitted to it. Any other plant is left as it is."""
    if problem.fitted is not None and callable(plant):
        problem = without_equations(problem)  # Learn with the noise that the test will assume.
    if not isinstance(plant, Transitions) or options.model == "equations":
        return problem, plant, options
    from certify.synthesis.noisy_logs import fitted_if_noisy

    progress("Estimating the log's noise", 0.0)
    stated = fitted_if_noisy(problem, plant, sampling)
    if stated.fitted is None:
        return problem, plant, options
    # The fitted model is the learned one, and it stands in the problem as its equations.
    return stated, None, replace(options, model=None) if options.model == "learned" else options


def _prepare_training(
    problem: Problem,
    plant: Step | Transitions | None,
    options: LearningOptions,
    folder: OutputFolder | None,
    resume: bool,
    progress: Progress,
) -> "Training":
    """Set up the learner, and restore its checkpoint if asked to.

    A log is split in two, so that one half is held out to test the barrier, and the problem records
    which rows were trained on. A log that is too small to split is used whole.
    """
    from learners.core.data import MIN_TRANSITIONS, usable_rows
    from learners.preparation import prepare

    if problem.fitted is None:  # A fitted model keeps the record of the rows that it came from.
        problem = without_training_record(problem)
    if isinstance(plant, Transitions):
        usable_rows(problem, plant)
        half, held_out = split_log(plant)
        inside = problem.states.contains(problem.wrap(half.states))
        train_on_all = inside.sum() < MIN_TRANSITIONS or not len(held_out)
        problem = record_training(problem, plant, whole=train_on_all)
        plant = plant if train_on_all else half
    checkpoint = folder.checkpoint if folder else None
    return prepare(problem, plant, options, checkpoint, progress, resume=resume)
