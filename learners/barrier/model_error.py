"""Measure the error of the one-step model g by its effect on q, and refit g to reduce it."""

import numpy as np

from learners.barrier.conditions import SLACK_WEIGHT
from learners.barrier.violation_search import ViolationSearch
from learners.core.data import TransitionSampler, join, sample_with_faces, take
from learners.core.uncertain_steps import UncertainSteps
from learners.identification.model import StepModel
from systems.arrays import Floats
from systems.dynamics.transitions import Transitions

# The number of transitions for one measurement or one fit.
_TRANSITIONS = 12_000
# g is fitted where q is at most this value, which lets the safe set S grow afterwards.
_FIT_LEVEL = 0.5
# A state whose |q| is below this stands in for the state on the boundary of S beside it.
_ON_BOUNDARY = 0.015


def model_error(
    search: ViolationSearch, sampler: TransitionSampler, counterexamples: Transitions | None = None
) -> float:
    """Return the largest q(y⁺) − Q(y, u) found on S, which ε must cover in (20b).

    If the plant can be queried, a random local search refines the worst samples.
    """
    data = _transitions(search, sampler, 0.0, counterexamples)
    rng = search.rng
    inputs = sampler.problem.inputs
    steps = UncertainSteps(sampler)
    sizes = (0.05, 0.02, 0.005) * (2 if steps.is_enclosed else 1)
    for size in () if sampler.log is not None else sizes:
        worst = take(data, np.argsort(-_errors(search, steps, data))[:200].repeat(5))
        states = search.perturb(worst.states, size)
        if steps.is_enclosed:  # The slack in Q hides a small error anywhere but on the boundary.
            states = search.project(search.project(states))
        states = sampler.problem.states.clip(states)
        perturbed_inputs = inputs.clip(
            worst.inputs + inputs.width * rng.normal(0, size, worst.inputs.shape)
        )
        data = join(worst, sampler.at(states, perturbed_inputs))
    return float(_errors(search, steps, data).max(initial=0))


def refitted_model(
    search: ViolationSearch,
    sampler: TransitionSampler,
    steps: int,
    counterexamples: Transitions | None = None,
) -> StepModel:
    """Fit g again around S, most closely in the states to which q is most sensitive."""
    scaled = search.scaled
    net = search.net
    rng = search.rng
    wide = sampler.draw(
        sample_with_faces(scaled.region, _TRANSITIONS // 6, rng), rng, scaled.region.contains
    )
    data = join(_transitions(search, sampler, _FIT_LEVEL, counterexamples), wide)
    slopes = np.abs(net.input_gradient(data.next_states) @ net.normalisation.matrix)
    importance = slopes + 0.1 * slopes.mean(axis=0) + 1e-300
    importance[net(data.states) > _FIT_LEVEL] *= 0.05
    assert isinstance(scaled.model, StepModel)
    return scaled.model.refined(data, importance, steps, rng)


def _transitions(
    search: ViolationSearch,
    sampler: TransitionSampler,
    up_to: float,
    counterexamples: Transitions | None,
) -> Transitions:
    """Draw transitions from states with q ≤ `up_to`, most of them near the boundary of S."""
    boundary = search.boundary(_TRANSITIONS)
    near = [search.perturb(boundary, 0.002), search.perturb(boundary[::2], 0.05)]
    states = np.vstack([*near, sample_with_faces(search.box, _TRANSITIONS // 2, search.rng)])
    states = sampler.problem.states.clip(states)
    states = search.rng.permutation(states[search.net(states) <= up_to])[:_TRANSITIONS]
    data = sampler.draw(states, search.rng, lambda rows: search.net(rows) <= up_to)
    if sampler.log is None:  # Q is tightest under the listed inputs.
        listed = search.rng.choice(search.scaled.actions, len(states) // 2)
        data = join(
            take(data, np.arange(len(data) // 2)),
            sampler.at(states[len(states) - len(listed) :], listed),
        )
    return data if counterexamples is None else join(data, counterexamples)


def _errors(search: ViolationSearch, steps: UncertainSteps, data: Transitions) -> Floats:
    """Return the largest q(y⁺) − Q(y, u) found for each transition, or −∞ where (20b) is waived."""
    scaled = search.scaled
    net = search.net
    now = net(data.states)
    if steps.is_enclosed:
        now = np.where(np.abs(now) < _ON_BOUNDARY, 0.0, now)
    predicted = net(scaled.outcomes(data.states, data.inputs)).max(axis=1) - SLACK_WEIGHT * now
    slopes = net.input_gradient(data.next_states) @ net.normalisation.matrix
    reached = np.fmax.reduce([net(each) for each in steps.worst(data, slopes, search.rng)])
    counted = (now <= 0) & ~scaled.is_terminal(data.states) & np.isfinite(reached)
    return np.where(counted, reached - predicted, -np.inf)
