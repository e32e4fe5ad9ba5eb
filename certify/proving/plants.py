"""What is known of the plant: its equations, a simulator or a log."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from certify.proving.influence import influences
from certify.proving.options import CertifyOptions
from certify.results.certificate_data import Samples
from certify.theory import next_state
from certify.theory.next_state import Successor
from proofs.integration import scheme_for
from proofs.tree import Tree
from systems.dynamics.call_limit import limit_calls
from systems.dynamics.step import Step, equations_step
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.problems.builder import without_equations
from systems.problems.problem import Problem

# The obligations about the next state. Without equations, only these involve the plant.
STEP_OBLIGATIONS = ("invariant", "closed")


@dataclass(frozen=True, eq=False)
class Plant:
    """The plant as one call of `certify` sees it."""

    problem: Problem  # It holds the equations only if they are what is being certified.
    successor: Successor  # The next state, as the obligations express it.
    step: Step | None = None  # Computes next states, from the equations or a simulator.
    log: Transitions | None = None

    def evidence(self, trees: dict[str, Tree]) -> tuple[dict[str, Tree], Samples | None]:
        """The trees and the samples to store in a certificate.

        In a proof from a Jacobian bound, each closed leaf names the sample that it rests on. Only
        those samples are stored, so the leaves are renumbered to match.
        """
        choices = self.successor.choices
        if choices is None:
            return trees, None
        step_trees = {name: trees[name] for name in STEP_OBLIGATIONS if name in trees}
        rows = [codes[codes >= 0] for codes in step_trees.values()]
        used = np.unique(np.concatenate([np.zeros(0, np.int32), *rows]))
        # An unfinished tree from a checkpoint may name samples that this run never drew.
        used = used[used < len(choices.table)]
        renumbered = {
            name: np.where(codes >= 0, np.searchsorted(used, codes), codes).astype(np.int32)
            for name, codes in step_trees.items()
        }
        return trees | renumbered, Samples(choices.table[used], self.log is not None)


def equations_successor(problem: Problem) -> Successor:
    """The next state from the problem's equations, with the usual integration scheme."""
    successor = next_state.from_equations(problem, scheme_for(problem))
    return replace(successor, influence=influences(problem, successor))


def known_plant(problem: Problem, plant: Any, options: CertifyOptions) -> Plant:
    """`plant` is a checked simulator, a log, or None for the problem's own equations."""
    if plant is None:
        limit_calls(None, options.max_calls)
        step = equations_step(problem)
        return Plant(problem, equations_successor(problem), step)
    # The equations are not what is certified, so the certificate must not hold them.
    problem = without_equations(problem)
    log = plant if isinstance(plant, Transitions) else None
    simulator = plant if log is None else None
    if log is not None and options.trajectories:
        raise InputError("--trajectories needs equations or a simulator, which a log is not.")
    limit_calls(simulator, options.max_calls)
    if options.method == "sampling":
        return Plant(problem, next_state.observed(problem, logged=log is not None), simulator, log)
    if problem.jacobian is None:
        raise InputError(
            f"{problem.source}: a proof without equations needs a bound on the plant. State a "
            "jacobian or lipschitz in [assumptions], or use --method sampling."
        )
    if options.scheduler is not None:
        raise InputError("--scheduler needs the problem's equations. Use --workers in its place.")
    from certify.proving.samples import LoggedSamples, SimulatedSamples

    rng = np.random.default_rng(options.seed)
    table = (
        SimulatedSamples(problem, simulator, rng)
        if simulator
        else LoggedSamples(problem, plant, rng)
    )
    return Plant(
        problem, next_state.from_samples(problem, table, logged=log is not None), simulator, log
    )
