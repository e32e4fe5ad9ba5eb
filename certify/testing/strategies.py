"""Strategies that draw vectors from a certificate's sets. They shrink toward short decimals.

No strategy rejects draws. A draw that misses its set is moved into it, so tiny sets work too.
With a sensor error, the states that are drawn are readings.
"""

import numpy as np
from hypothesis import strategies as st
from numpy.typing import ArrayLike

from certify.runtime.arguments import vector
from certify.runtime.safety_filter import SafetyFilter
from certify.runtime.sampling import Membership, edge_between
from certify.testing.common import CertificateLike, as_certificate, as_filter, place
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.errors import InputError

_TICKS = 10**6  # Draws are integers up to this size, scaled to the box, since integers shrink well.
_ANCHORS = 64  # The number of known safe states, toward which a draw outside the set is moved.
# The number of digits that a point keeps, relative to the box's width. None keeps them all.
_ANY_DIGITS = st.sampled_from((1, 2, 3, 4, 6, None, None, None))
_EDGE_DIGITS = st.sampled_from((3, 4, 6, None, None, None))


def safe_states(
    certificate: CertificateLike, *, terminal: bool = False
) -> st.SearchStrategy[Floats]:
    """Draw states in the safe set. Terminal ones are included only with `terminal=True`."""
    safety = as_filter(certificate)
    domain = safety.certificate.problem.states
    anchors = safety.sample(_ANCHORS)
    holds = _membership(safety, terminal)

    def build(point: Floats, depth: int, digits: int | None) -> Floats:
        offsets = (anchors - point) / np.where(domain.width > 0, domain.width, 1)
        anchor = anchors[np.argmin(np.sum(offsets**2, axis=1))]
        if not holds(point[None])[0]:
            edge = edge_between(holds, anchor, point)
            inner = edge + (anchor - edge) * (depth / 100) ** 2
            point = inner if holds(inner[None])[0] else edge
        return safety.certificate.problem.wrap(_shortened(point, anchor, digits, domain, holds))

    return st.builds(build, _points(domain), st.integers(0, 100), _ANY_DIGITS)


def boundary_states(
    certificate: CertificateLike, *, terminal: bool = False
) -> st.SearchStrategy[Floats]:
    """Safe states at the set's edge: within rounding of it, or 0.1% of the domain's width."""
    safety = as_filter(certificate)
    domain = safety.certificate.problem.states
    holds = _membership(safety, terminal)

    def build(inside: Floats, heading: Floats, digits: int | None) -> Floats:
        way = heading if heading.any() else np.ones(len(domain))
        outside = inside + 1.01 * domain.width * way / np.abs(way).max()
        edge = edge_between(holds, inside, outside)
        return safety.certificate.problem.wrap(_shortened(edge, inside, digits, domain, holds))

    insides = safe_states(safety, terminal=terminal)
    return st.builds(build, insides, _unit_offsets(domain), _EDGE_DIGITS)


def admitted_inputs(certificate: CertificateLike, state: ArrayLike) -> st.SearchStrategy[Floats]:
    """Inputs that the filter admits at a covered state. Many are at a limit, or on Q = κ."""
    safety = as_filter(certificate)
    problem = safety.certificate.problem
    here = vector(state, problem.states, "state")[None]
    if not safety.covers(here)[0]:
        raise InputError(
            f"The certificate does not cover the {place(safety, here[0])}. Draw the state from "
            "safe_states or boundary_states."
        )

    def admits(inputs: Floats) -> Bools:
        return safety.admits(np.repeat(here, len(inputs), axis=0), inputs)

    def build(wanted: Floats, digits: int | None) -> Floats:
        decision = safety.loop().step(here[0], wanted)
        chosen = decision.input
        if not admits(chosen[None])[0]:
            if safety.certificate.lookahead and decision.margin >= 0:
                return chosen  # It is a core's own input.
            raise AssertionError(
                f"feasible fails: no input is admitted at {place(safety, here[0])}"
            )
        if np.array_equal(chosen, wanted):
            return _shortened(chosen, problem.inputs.centre, digits, problem.inputs, admits)
        edge = edge_between(admits, chosen, wanted)
        return _shortened(edge, 2 * chosen - wanted, digits, problem.inputs, admits)

    return st.builds(build, _points(problem.inputs) | _corners(problem.inputs), _ANY_DIGITS)


def references(certificate: CertificateLike) -> st.SearchStrategy[Floats]:
    """What a controller might ask for: inputs within the limits, at them, and far beyond them."""
    box = as_certificate(certificate).problem.inputs
    far = st.builds(
        lambda corner, power: corner + (corner - box.centre) * 10.0**power,
        _corners(box),
        st.integers(0, 6),
    )
    return _corners(box) | _short_points(box) | far


def disturbances(certificate: CertificateLike) -> st.SearchStrategy[Floats]:
    """What may be added to the next state: one number for each state. Half are extreme."""
    return uncertain_values(as_certificate(certificate).problem.disturbance)


def parameters(certificate: CertificateLike) -> st.SearchStrategy[Floats]:
    """One number for each of the problem's [parameters]. Half are extreme."""
    return uncertain_values(as_certificate(certificate).problem.parameters)


def sensor_errors(certificate: CertificateLike) -> st.SearchStrategy[Floats]:
    """A reading less the true state: one number for each state. Half are extreme."""
    return uncertain_values(as_certificate(certificate).problem.measurement)


def uncertain_values(box: Box) -> st.SearchStrategy[Floats]:
    """Corners of a box, and points within it."""
    return _short_points(box) | _corners(box) if box.width.any() else st.builds(box.low.copy)


def _membership(safety: SafetyFilter, terminal: bool) -> Membership:
    """The test for a state that will be wrapped before it is returned."""
    holds = safety.contains if terminal else safety.covers
    return lambda states: holds(safety.certificate.problem.wrap(states))


def _unit_offsets(box: Box) -> st.SearchStrategy[Floats]:
    """Vectors in [-1, 1], which are 0 where the box has no width."""
    ticks = [st.integers(-_TICKS, _TICKS) if width else st.just(0) for width in box.width]
    return st.tuples(*ticks).map(lambda drawn: np.array(drawn) / _TICKS)


def _points(box: Box) -> st.SearchStrategy[Floats]:
    return _unit_offsets(box).map(lambda offsets: box.clip(box.centre + offsets * box.width / 2))


def _short_points(box: Box) -> st.SearchStrategy[Floats]:
    def build(point: Floats, digits: int | None) -> Floats:
        return _shortened(point, box.centre, digits, box, box.contains)

    return st.builds(build, _points(box), _ANY_DIGITS)


def _corners(box: Box) -> st.SearchStrategy[Floats]:
    ends = [st.sampled_from(pair) for pair in zip(box.high.tolist(), box.low.tolist(), strict=True)]
    return st.tuples(*ends).map(np.array)


def _shortened(
    point: Floats, toward: Floats, digits: int | None, box: Box, holds: Membership
) -> Floats:
    """Round a point of a set to fewer digits, so that a failure is easy to read.

    It is rounded to the nearest value, or else in the direction of `toward`. If both leave the set,
    the point is returned as it is.
    """
    if digits is not None:
        scale = 10.0 ** (digits - np.floor(np.log10(np.maximum(box.width, 1e-100))))
        ticks = point * scale
        for rounded in (np.round(ticks), np.where(toward < point, np.floor(ticks), np.ceil(ticks))):
            short = np.where(box.width > 0, rounded / scale + 0.0, point)
            if holds(short[None])[0]:
                return short
    return point.copy()
