"""From a problem's equations to the terms of a lookahead certificate: cores, backup and horizon."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from certify.runtime.lookahead.planner import Planner
from certify.synthesis.lookahead.cores import CoreDesigner, Design
from certify.theory.lookahead import MAX_HORIZON, Lookahead
from learners.core.checkpoint import Checkpoint
from learners.core.options import LearningOptions
from proofs.integration import scheme_for
from systems.arrays import Floats
from systems.box import in_words
from systems.dynamics.equilibrium import NoEquilibriumError, NominalPlant
from systems.dynamics.flow import Scheme
from systems.problems.problem import Problem
from systems.progress import Progress

_DESIGN_SAMPLES = 256  # The states on which cores are compared.
_HORIZON_SAMPLES = 1024  # The states on which handovers are compared, and plans are measured.
_HORIZON_MARGIN = 1.25  # The horizon, over the longest of their plans.
_TRAINING_STEPS = 2000
_HANDOVER = 1.5  # How long a learned policy acts, in time constants of the plain LQR.
_HANDOVER_LIMITS = (12, 120)  # In steps.
_EXPERT_HANDOVERS = (0.5, 1.5, 3.0, 6.0)  # Those that are tried for the user's expert.
_FIRST_EQUILIBRIA = 3  # How many are tried as the first core.
_RADIUS_FACTORS = (4.0, 1.0)  # On the radii of an integration scheme, which must suit a whole core.


class Proposal(NamedTuple):
    problem: Problem  # A learned policy is its expert.
    scheme: Scheme | None
    terms: Lookahead


def proposals(
    problem: Problem, options: LearningOptions, checkpoint: Checkpoint, progress: Progress
) -> Iterator[Proposal]:
    """First the cores' feedback alone, and then with the user's expert or a learned policy.

    If no core is proved, a NoEquilibriumError says why.
    """
    plant = NominalPlant(problem)
    rng = np.random.default_rng(options.seed)
    samples = plant.safe_states(_HORIZON_SAMPLES, rng)
    designer, design = _cores(plant, samples[:_DESIGN_SAMPLES], progress)
    scheme = designer.scheme
    yield _shortened(Proposal(problem, scheme, design.terms), samples)[0]

    time_constant = 1 / (1 - designer.decay)
    if problem.expert is None:
        steps = int(np.clip(_HANDOVER * time_constant, *_HANDOVER_LIMITS))
        problem = _learned(plant, scheme, design, steps, options, checkpoint, progress)
        handovers = [steps + 1]  # A plan's first step is the reference.
    else:
        handovers = [min(int(each * time_constant) + 2, 1000) for each in _EXPERT_HANDOVERS]
    tried = []
    for handover in handovers:
        horizon = min(design.terms.horizon + handover, MAX_HORIZON)
        terms = replace(design.terms, handover=handover, horizon=horizon)
        tried.append(_shortened(Proposal(problem, scheme, terms), samples))
    most = max(share for _, share in tried)
    yield next(proposal for proposal, share in tried if share >= 0.99 * most)


def _cores(plant: NominalPlant, samples: Floats, progress: Progress) -> tuple[CoreDesigner, Design]:
    problem = plant.problem
    progress("Finding equilibria", 0.0)
    named = problem.document.learning.equilibrium
    equilibria = plant.equilibria(named)
    if not len(samples):
        samples = equilibria[0].state[None]
    schemes = [scheme_for(problem)]
    if (usual := schemes[0]) is not None:
        radii = np.array(usual.radii)
        schemes = [replace(usual, radii=tuple((k * radii).tolist())) for k in _RADIUS_FACTORS]
    faults = []
    for first in range(1 if named else min(_FIRST_EQUILIBRIA, len(equilibria))):
        try:
            for scheme in schemes:
                designer = CoreDesigner(plant, scheme, equilibria[first:], samples, progress)
                if design := designer.design():
                    return designer, design
        except NoEquilibriumError as error:
            faults.append(error)
    if len(faults) == first + 1:
        raise faults[0]
    place = in_words(problem.states.named(equilibria[0].state), 4)
    raise NoEquilibriumError(
        f"{problem.source}: no core was proved about the equilibrium at {place}. The uncertainty "
        "may be too large for the limits there, or the plant may not be smooth there. Name "
        "another under [learning], as in equilibrium = { x = 0 }, or narrow the uncertainty."
    )


def _learned(
    plant: NominalPlant,
    scheme: Scheme | None,
    design: Design,
    handover: int,
    options: LearningOptions,
    checkpoint: Checkpoint,
    progress: Progress,
) -> Problem:
    from learners.core.threads import one_thread
    from learners.methods.backup_policy import trainer
    from systems.dynamics.equilibrium import Equilibrium

    cores = design.terms.cores
    targets = trainer.Targets(
        equilibria=[Equilibrium(np.array(core.state), np.array(core.input)) for core in cores],
        gains=np.array([core.approach for core in cores]),
        regulator=design.approach,
        feedback=np.array(cores[0].gain),
        tube=design.tube,
    )
    rng = np.random.default_rng([options.seed, 1])
    policy = trainer.new_policy(plant, targets, rng)

    def trained() -> dict[str, Floats]:
        rollouts = trainer.Rollouts(plant, scheme, targets, policy, handover)
        with one_thread():
            trainer.train(plant, rollouts, options.scale_by_effort(_TRAINING_STEPS), rng, progress)
        return {str(index): each.astype(np.float64) for index, each in enumerate(policy.weights)}

    stored = checkpoint.recall("backup policy", trained)
    for index, weights in enumerate(policy.weights):
        if str(index) not in stored or stored[str(index)].shape != weights.shape:
            raise checkpoint.damaged("the stage 'backup policy'")
        weights[:] = stored[str(index)]
    return trainer.with_policy(plant.problem, policy)


def _shortened(proposal: Proposal, samples: Floats) -> tuple[Proposal, float]:
    """The proposal with a horizon that just suits its plans, and the share that it covers."""
    lengths = Planner(*proposal).plan_lengths(samples)
    terms = proposal.terms
    longest = max(lengths.max(initial=0), terms.handover, *(core.steps for core in terms.cores))
    terms = replace(terms, horizon=min(int(_HORIZON_MARGIN * longest) + 10, terms.horizon))
    return proposal._replace(terms=terms), np.count_nonzero(lengths >= 0) / max(len(samples), 1)
