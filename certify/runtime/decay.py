"""The inputs that a filter with a `decay` prefers. Nothing here is trusted.

An input is *preferred* if it is admitted, and gives up at most the share γ of the margin:

    level − q⁺ >= (1 − γ)·(level − q(x)),

where q⁺ is the predicted q at the next sample. That is the discrete-time CBF condition of Agrawal
and Sreenath, "Discrete control barrier functions for safety-critical control of discrete systems
with application to bipedal robot navigation", 2017.
"""

from numbers import Real

from certify.results.certificate import Certificate
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.problem import Problem


def checked_decay(decay: float | None) -> float | None:
    if decay is None:
        return None
    if isinstance(decay, bool) or not isinstance(decay, Real) or not 0 <= decay <= 1:
        raise InputError(
            f"decay is {decay!r}. Give the share of the margin that one step may use up, from 0 "
            "to 1, such as 0.1."
        )
    return float(decay)


def preference(certificate: Certificate, decay: float, threshold: float) -> Node:
    """A function of the state and the input that is at most `threshold` on the preferred inputs."""
    q = certificate.barrier.state
    limit = q + decay * (certificate.terms.level - q)
    excess = predicted_value(certificate) - (limit - threshold)
    return graph.apply("max", certificate.barrier.state_action, excess)


def predicted_value(certificate: Certificate) -> Node:
    """q⁺ as a function of the state and the input, from the best source that there is.

    Q itself is a poor prediction, since it is padded so that its conditions can be proved.
    """
    problem = certificate.problem
    barrier = certificate.barrier
    terms = certificate.terms
    if problem.has_equations:
        substeps = certificate.scheme.substeps if certificate.scheme else 1
        return graph.substitute(barrier.state, _nominal_reading(problem, substeps))
    if model := _without_slack(barrier.state_action, barrier.state):
        return model
    if terms.rule == "theorem1":  # Q is within ε of max(h, q⁺/β).
        return barrier.state_action * (barrier.beta or 0.0)
    if terms.rule == "theorem2":  # q⁺ is at most Q + ε.
        return barrier.state_action
    return barrier.state_action + (terms.level - terms.kappa)  # Q = κ stands for q⁺ = level.


def _without_slack(action_value: Node, q: Node) -> Node | None:
    """The first term of Q = q(g(x, u)) − c·(q(x) − d), which is the form that sacbf learns."""
    if action_value.op != "sub" or action_value.args[1].op != "mul":
        return None
    weight, slack = action_value.args[1].args
    if slack.op == "sub" and slack.args[1].op == "constant":
        slack = slack.args[0]
    return action_value.args[0] if weight.op == "constant" and slack is q else None


def _nominal_reading(problem: Problem, substeps: int) -> dict[str, Node]:
    """The next reading, wrapped, with every uncertain value in the middle of its range."""
    names = problem.states.names
    errors = problem.measurement.centre.tolist()
    middle = problem.parameters.named(problem.parameters.centre)
    parameters = {name: graph.constant(value) for name, value in middle.items()}

    def wrapped(state: list[Node]) -> dict[str, Node]:
        values = dict(zip(names, state, strict=True))
        for period in problem.periods:
            values[period.name] -= period.length * period.turns(values[period.name])
        return values

    def equations(state: list[Node]) -> list[Node]:
        given = problem.dynamics or problem.derivatives or ()
        return graph.substitute_all(given, wrapped(state) | parameters)

    def moved(state: list[Node], time: float, rates: list[Node]) -> list[Node]:
        return [x + time * rate for x, rate in zip(state, rates, strict=True)]

    state = _shifted([graph.variable(name) for name in names], [-error for error in errors])
    if problem.derivatives is None or problem.sample_time is None:
        state = equations(state)
    else:  # The classical Runge–Kutta method.
        step = problem.sample_time / substeps
        for _ in range(substeps):
            k1 = equations(state)
            k2 = equations(moved(state, step / 2, k1))
            k3 = equations(moved(state, step / 2, k2))
            k4 = equations(moved(state, step, k3))
            total = [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
            state = moved(state, step / 6, total)
    return wrapped(_shifted(state, (problem.disturbance.centre + errors).tolist()))


def _shifted(state: list[Node], offsets: list[float]) -> list[Node]:
    return [x + offset if offset else x for x, offset in zip(state, offsets, strict=True)]
