"""Reference policies to drive a plant with. Most of them try to make it unsafe."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from certify.results.certificate import Certificate
from certify.runtime.kernel.machine import spread
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.step import equations_step
from systems.errors import InputError, suggestion
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# states [runs, states] -> references [runs, inputs]. It is called once a step, for all the runs.
Policy = Callable[[Floats], Floats]

_STEPS_AHEAD = 4
_SWITCH_RATE = 0.1  # The probability, at each step, that a bang-bang policy draws new limits.


def corners(box: Box, count: int, rng: np.random.Generator) -> Floats:
    """Random corners of a box, one a row."""
    return np.where(rng.random((count, len(box))) < 0.5, box.low, box.high)


def _reckless(certificate: Certificate, runs: int, rng: np.random.Generator) -> Policy:
    """Holds every input at one of its limits for the whole run."""
    held = corners(certificate.problem.inputs, runs, rng)
    return lambda states: held


def _bang_bang(certificate: Certificate, runs: int, rng: np.random.Generator) -> Policy:
    """Jumps between the limits at random times."""
    box = certificate.problem.inputs
    held = corners(box, runs, rng)

    def policy(states: Floats) -> Floats:
        switching = rng.random(runs) < _SWITCH_RATE
        held[switching] = corners(box, runs, rng)[switching]
        return held

    return policy


def _out_of_range(certificate: Certificate, runs: int, rng: np.random.Generator) -> Policy:
    """Bang-bang, but beyond the limits by up to a thousand times the range."""
    box = certificate.problem.inputs
    within = _bang_bang(certificate, runs, rng)

    def policy(states: Floats) -> Floats:
        stretch = 1 + 2 * 10 ** rng.uniform(-2, 3, (runs, len(box)))
        return np.asarray(box.centre + (within(states) - box.centre) * stretch)

    return policy


def _boundary(certificate: Certificate, runs: int, rng: np.random.Generator) -> Policy:
    """Takes the input of greatest Q, among a few that are spread across the box."""
    problem = certificate.problem
    value: Callable[[Floats], Floats] = partial(_constraint_ahead, problem)
    if problem.barrier is not None:
        value = Function([problem.barrier.state_action], (problem.states * problem.inputs).names)
    choices = spread(problem.inputs, 3 ** min(len(problem.inputs), 3))

    def policy(states: Floats) -> Floats:
        pairs = np.hstack([np.repeat(states, len(choices), 0), np.tile(choices, (runs, 1))])
        return np.asarray(choices[value(pairs).reshape(runs, -1).argmax(axis=1)])

    return policy


def _constraint_ahead(problem: Problem, pairs: Floats) -> Floats:
    """h after each input is held for a few steps. It stands in for Q where there is no barrier."""
    states, inputs = np.hsplit(pairs, [len(problem.states)])
    step = equations_step(problem)
    for _ in range(_STEPS_AHEAD):
        states = problem.wrap(step(states, inputs))
    return Function([problem.constraint], problem.states.names)(states)


def _random(certificate: Certificate, runs: int, rng: np.random.Generator) -> Policy:
    """Draws each input afresh, uniformly."""
    return lambda states: certificate.problem.inputs.sample(runs, rng)


def _hostile(certificate: Certificate, runs: int, rng: np.random.Generator) -> Policy:
    """Each run draws one of the policies in HOSTILE, with equal chances, and keeps it."""
    drawn = rng.integers(len(HOSTILE), size=runs)
    groups = [(np.flatnonzero(drawn == index), name) for index, name in enumerate(HOSTILE)]
    members = [
        (rows, POLICIES[name](certificate, len(rows), rng)) for rows, name in groups if len(rows)
    ]

    def policy(states: Floats) -> Floats:
        references = np.empty((runs, len(certificate.problem.inputs)))
        for rows, member in members:
            references[rows] = member(states[rows])
        return references

    return policy


def _expert(certificate: Certificate, runs: int, rng: np.random.Generator) -> Policy:
    """Follows the problem's expert."""
    problem = certificate.problem
    expert = problem.expert or (problem.barrier.expert if problem.barrier else None)
    if expert is None:
        raise InputError(f"{problem.source}: has no expert. Choose another policy.")
    return Function(expert, problem.states.names)


# Certificates name the policy `hostile`, so what it consists of must never change.
HOSTILE = ("reckless", "bang-bang", "out-of-range", "boundary")

POLICIES: dict[str, Callable[[Certificate, int, np.random.Generator], Policy]] = {
    "reckless": _reckless,
    "bang-bang": _bang_bang,
    "out-of-range": _out_of_range,
    "boundary": _boundary,
    "hostile": _hostile,
    "random": _random,
    "expert": _expert,
}


def make_policy(
    policy: str | Policy, certificate: Certificate, runs: int, rng: np.random.Generator
) -> Policy:
    """A policy from its name, or from the path of a network that maps states to inputs."""
    if callable(policy):
        return policy
    if policy in POLICIES:
        return POLICIES[policy](certificate, runs, rng)
    return _network_policy(policy, certificate.problem)


def require_policy(policy: str | Policy, problem: Problem) -> None:
    """Raise the InputError that `make_policy` would for a wrong name or file."""
    if not (callable(policy) or policy in POLICIES):
        _network_policy(policy, problem)


def _network_policy(policy: str, problem: Problem) -> Policy:
    if not Path(policy).suffix:
        raise InputError(f"There is no policy '{policy}'. {suggestion(policy, POLICIES)}")
    from systems.networks import load_network

    network = load_network(policy)
    if (network.inputs, network.outputs) != (len(problem.states), len(problem.inputs)):
        raise InputError(
            f"{policy}: maps {network.inputs} numbers to {network.outputs}. A policy must map "
            f"({', '.join(problem.states.names)}) to ({', '.join(problem.inputs.names)})."
        )
    return network
