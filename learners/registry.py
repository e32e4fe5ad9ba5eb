"""The table of learners: each one's name, its trainer, and what it needs from the problem.

To add a learner, write a `Trainer` and add a row to `LEARNERS`. The command's help and the checks
on the options follow from the table. `sacbf --help` imports this module, so each trainer, with
NumPy and torch, is imported only when it is built.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any

from learners.core.options import LearningOptions
from systems.errors import InputError, suggestion

if TYPE_CHECKING:
    from learners.core.trainer import Candidate, Trainer, Training
    from systems.problems.problem import Problem

# With more states than this, `fqi` trains q by value iteration, and not on a grid's estimate.
_MAX_DISTANCE_FIT_STATES = 3
# With more states than this, a grid is too coarse to be of any use.
_MAX_GRID_STATES = 4


@dataclass(frozen=True)
class Learner:
    """One row of the table."""

    trainer: Callable[["Training"], "Trainer"]
    needs_expert: bool = False
    needs_cbf: bool = False
    needs_barrier: bool = False
    takes_discount: bool = False
    takes_features: bool = False
    # Whether the preset `paper` replaces the trainer by the paper's plain loss.
    has_paper_baseline: bool = True
    # Whether it can train a Q that holds no model.
    has_direct_form: bool = True


def _expert_trainer(training: "Training") -> "Trainer":
    from learners.methods.distance_fit import estimators, trainer

    return trainer.DistanceFitTrainer(training, estimators.from_expert_rollouts)


def _td_trainer(training: "Training") -> "Trainer":
    from learners.methods.distance_fit import estimators, trainer

    return trainer.DistanceFitTrainer(training, estimators.from_q_learning)


def _fqi_trainer(training: "Training") -> "Trainer":
    from learners.methods.distance_fit import estimators, trainer
    from learners.methods.handover import HandoverTrainer
    from learners.methods.value_iteration.trainer import ValueIterationTrainer

    dimension = _dimension(training.problem)
    # A checkpoint is continued by the trainer that began it.
    resumes_distance_fit = trainer.KERNEL_STAGE in training.checkpoint.stages
    is_discounted = training.options.discount is not None
    if dimension > _MAX_DISTANCE_FIT_STATES and not (is_discounted or resumes_distance_fit):
        return ValueIterationTrainer(training)
    # A learned model on a problem of version 1 must resume the stages of earlier releases.
    is_released_run = training.options.model == "learned" and training.problem.document.version == 1
    if dimension <= _MAX_DISTANCE_FIT_STATES and not (is_discounted or is_released_run):
        return HandoverTrainer(training)
    if dimension <= _MAX_GRID_STATES:
        return trainer.DistanceFitTrainer(training, estimators.from_grid)
    return trainer.DistanceFitTrainer(training, estimators.from_q_learning)


def _supervised_trainer(training: "Training") -> "Trainer":
    from learners.methods.direct_q.known_cbf import DirectCbfTrainer
    from learners.methods.known_cbf.trainer import KnownCbfTrainer

    return (DirectCbfTrainer if training.options.model == "none" else KnownCbfTrainer)(training)


def _direct_trainer(training: "Training", learner: Learner) -> "Trainer":
    from learners.methods.direct_q.trainer import DirectTrainer

    return DirectTrainer(training, learner.trainer(training))


def _linear_trainer(training: "Training") -> "Trainer":
    from learners.methods.linear_program.trainer import LinearProgramTrainer

    return LinearProgramTrainer(training)


def _repair_trainer(training: "Training") -> "Trainer":
    from learners.methods.set_growth.choice import repair_trainer

    return repair_trainer(training)


LEARNERS = {
    "expert": Learner(_expert_trainer, needs_expert=True),
    "td": Learner(_td_trainer, takes_discount=True),
    "fqi": Learner(_fqi_trainer, takes_discount=True),
    "supervised": Learner(_supervised_trainer, needs_cbf=True),
    "linear": Learner(
        _linear_trainer,
        needs_expert=True,
        takes_features=True,
        has_paper_baseline=False,
        has_direct_form=False,
    ),
    "repair": Learner(
        _repair_trainer, needs_barrier=True, has_paper_baseline=False, has_direct_form=False
    ),
}


def learning_options(arguments: Mapping[str, Any]) -> LearningOptions:
    """Pick the learning options out of a call's arguments, and check that they suit the learner."""
    name = arguments.get("learner")
    if name not in (None, *LEARNERS):
        raise InputError(f"There is no learner '{name}'. {suggestion(str(name), tuple(LEARNERS))}")
    given = [field.name for field in fields(LearningOptions) if field.name in arguments]
    options = LearningOptions(**{key: arguments[key] for key in given})
    discounted = [key for key, learner in LEARNERS.items() if learner.takes_discount]
    if options.discount is not None and name not in discounted:
        raise InputError(
            f"A discount applies to the learners {' and '.join(discounted)}. Choose one of them."
        )
    featured = [key for key, learner in LEARNERS.items() if learner.takes_features]
    if options.features is not None and name not in featured:
        raise InputError(
            f"Features apply to the learner {' or '.join(featured)}. Choose it, or drop them."
        )
    return options


def choose_learner(problem: "Problem", options: LearningOptions) -> str:
    """Return the name of the learner to use, after checking that the problem has what it needs."""
    name = options.learner or _default_learner(problem, options)
    if LEARNERS[name].needs_expert and problem.expert is None:
        raise InputError(
            f"{problem.source}: the learner {name} needs an expert. Add [learning] "
            f'expert = {{ {problem.inputs.names[0]} = "…" }}, or use the learner fqi.'
        )
    if LEARNERS[name].needs_cbf and problem.cbf is None:
        raise InputError(
            f"{problem.source}: the learner {name} needs a known CBF. Add [learning] "
            'cbf = "…", or use the learner fqi.'
        )
    if options.features == "polynomial" and problem.periods:
        raise InputError(
            f"{problem.source}: a polynomial cannot follow the periodic state "
            f"{problem.periodic[0]} across the ends of its range. Use the features radial."
        )
    return name


def with_given_barrier(problem: "Problem", options: LearningOptions, is_default: bool) -> str:
    """Return the learner once the model is known: by default `repair`, if there is a barrier."""
    assert options.learner is not None
    has_barrier = problem.barrier is not None or problem.state_barrier is not None
    can_repair = has_barrier and options.model == "equations"
    if LEARNERS[options.learner].needs_barrier and not can_repair:
        raise InputError(
            f"{problem.source}: the learner repair needs a [barrier], and the plant's equations as "
            "its model. Give both, or use the learner fqi."
        )
    is_free = is_default and not LEARNERS[options.learner].needs_cbf
    return "repair" if is_free and can_repair else options.learner


def choose_model(problem: "Problem", options: LearningOptions, *, has_data: bool) -> str:
    """Return what Q will hold. `has_data` says whether a simulator or a log is given."""
    if _uses_paper_baseline(options):
        if options.model is not None:
            raise InputError("With the preset paper, Q holds no model. Drop one of these options.")
        return "learned"  # Only its rollouts and its list of inputs use a model.
    if options.model == "equations" and has_data:
        raise InputError(
            f"{problem.source}: the model 'equations' puts the problem's own equations in Q, but a "
            "simulator or a log is given in their place. Drop that, or use the model 'learned'."
        )
    if options.model == "none":
        _require_direct_form(problem, options)
    return options.model or ("learned" if has_data else "equations")


def _require_direct_form(problem: "Problem", options: LearningOptions) -> None:
    """Refuse the model `none` if this learner cannot train such a Q for this problem."""
    assert options.learner is not None
    learner = LEARNERS[options.learner]
    if not learner.has_direct_form:
        able = ", ".join(name for name, each in LEARNERS.items() if each.has_direct_form)
        raise InputError(
            f"The learner {options.learner} builds Q from a one-step model, so it cannot take the "
            f"model 'none'. Drop that, or use one of the learners {able}."
        )
    if _dimension(problem) > _MAX_GRID_STATES and not learner.needs_cbf:
        raise InputError(
            f"{problem.source}: has {_dimension(problem)} states, and the model 'none' learns a "
            f"safe set for at most {_MAX_GRID_STATES}. Drop that option, or give a known CBF to "
            "the learner supervised."
        )


def trainer_for(training: "Training") -> "Trainer":
    """Build the first trainer of the learner that `learners.preparation.prepare` chose."""
    return next(trainers_for(training))()


def trainers_for(training: "Training") -> Iterator[Callable[[], "Trainer"]]:
    """Yield a function that builds each trainer. One is needed only if those before it fail."""
    options = training.options
    assert options.learner is not None
    if _uses_paper_baseline(options):
        from learners.methods.paper_baseline import PaperTrainer

        yield partial(PaperTrainer, training)
        return
    if options.model == "none" and not LEARNERS[options.learner].needs_cbf:
        yield partial(_direct_trainer, training, LEARNERS[options.learner])
        return
    from learners.methods.backup_barrier import choice

    if training.has_simulator and choice.applies(training.problem, options):
        usual = partial(LEARNERS[options.learner].trainer, training)
        yield from choice.with_backup_barriers(training, usual)
        return
    if options.learner != "fqi" or options.model != "equations" or options.discount is not None:
        yield partial(LEARNERS[options.learner].trainer, training)
        if not LEARNERS[options.learner].needs_barrier:
            return
    from learners.methods.set_growth.choice import with_growth

    may_lead = _dimension(training.problem) > _MAX_DISTANCE_FIT_STATES
    yield from with_growth(training, partial(_fqi_trainer, training), may_lead=may_lead)


def early_candidate(training: "Training") -> "Candidate | None":
    """Return a small safe set that is quick to prove, unless the user has asked for their CBF's."""
    assert training.options.learner is not None
    if training.options.model != "equations" or LEARNERS[training.options.learner].needs_cbf:
        return None
    from learners.methods.set_growth import choice

    return choice.early_candidate(training)


def _uses_paper_baseline(options: LearningOptions) -> bool:
    assert options.learner is not None
    return options.preset == "paper" and LEARNERS[options.learner].has_paper_baseline


def _default_learner(problem: "Problem", options: LearningOptions) -> str:
    """Prefer the user's CBF, and then the user's expert if there are too many states for a grid."""
    table = problem.document.barrier
    if table is not None and table.cbf is not None:
        return "supervised"
    has_many_states = _dimension(problem) > _MAX_GRID_STATES
    if problem.expert is not None and (options.preset == "paper" or has_many_states):
        return "expert"
    return "fqi"


def _dimension(problem: "Problem") -> int:
    """Count the states that can vary."""
    return int((problem.states.width > 0).sum())
