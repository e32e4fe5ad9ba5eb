"""The simulator's stand-in: a one-step model, in which all rollouts of training are run."""

from dataclasses import dataclass, replace

import numpy as np

from learners.core.checkpoint import ArrayRecord
from learners.core.data import MIN_TRANSITIONS, sample_with_faces, take
from learners.core.trainer import NoSafeSetError, Training
from learners.identification.model import StepModel, fit_step_model
from learners.methods.backup_policy.plant import BatchPlant
from learners.scaled_problem import bounding_box
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.call_limit import affordable
from systems.dynamics.equilibrium import NominalPlant
from systems.dynamics.transitions import Transitions
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.builder import without_equations

TRANSITIONS_STAGE = "backup: transitions"

_CALLS = 6000  # Of the simulator, to fit the model and to measure its error.
_CALLS_SHARE = 0.25  # Under a limit on the calls, the most of those left that this takes.
_HELD_OUT = 0.2  # The share of the transitions on which the error is measured.
_ERROR_QUANTILE = 0.99
_NETWORK_STEPS = 40  # Of Levenberg–Marquardt, for a state that needs a residual network.


@dataclass(frozen=True, eq=False)
class IdentifiedPlant:
    model: StepModel
    # The problem with the model as its equations, and with each constraint split into smooth ones.
    nominal: NominalPlant
    # The constraints of a reading, each about a distance in units of `nominal.state_scale`. They
    # include the faces of the domain that can be reached.
    constraints: list[Node]
    # Their gradients near their boundaries, as [samples, constraints, states].
    normals: Floats
    # How far the next reading may be from the model's, in each state: the model's own error, the
    # disturbance, and the sensor error of both readings.
    uncertainty: Floats
    region: Box  # The constraint set's bounding box, with some padding.


def identify(training: Training) -> IdentifiedPlant:
    """Query the simulator in and around the constraint set, and fit the model."""
    problem = without_equations(training.problem)
    unknown = NominalPlant(problem)
    if len(unknown.safe_samples) < 16:
        raise NoSafeSetError(
            "Hardly any state of the domain meets all the constraints. Check the signs and units "
            "in [constraints] safe, and narrow [states] to a little more than they allow."
        )
    region = bounding_box(unknown.safe_samples, problem.states, 0.15 * unknown.state_scale)

    def query(rng: np.random.Generator) -> ArrayRecord:
        count = max(affordable(training.sampler.plant, _CALLS, _CALLS_SHARE), 2 * MIN_TRANSITIONS)
        training.progress("Calling the simulator", 0.0)
        found = training.sampler.draw(sample_with_faces(region, count, rng), rng, region.contains)
        return {"states": found.states, "inputs": found.inputs, "reached": found.next_states}

    data = training.stage(
        TRANSITIONS_STAGE,
        query,
        lambda record: Transitions(record["states"], record["inputs"], record["reached"]),
    )
    training.progress("Fitting the one-step model", 0.0)
    is_held_out = np.arange(len(data)) < _HELD_OUT * len(data)
    model = fit_step_model(
        take(data, ~is_held_out),
        region * problem.inputs,
        problem.states * problem.inputs,
        _NETWORK_STEPS,
        training.rng("backup: model"),
        approximate=True,
    )
    held_out = take(data, is_held_out)
    errors = np.abs(model(held_out.states, held_out.inputs) - held_out.next_states)
    uncertainty = np.quantile(errors, _ERROR_QUANTILE, axis=0)
    uncertainty += problem.disturbance.width / 2 + problem.measurement.width

    names = (problem.states * problem.inputs).names
    reached = model.node(graph.concat([graph.variable(name) for name in names]))
    nominal = NominalPlant(
        replace(
            problem,
            dynamics=tuple(graph.select(reached, [index]) for index in range(reached.width)),
            sample_time=None,
            safe=tuple(part for constraint in problem.safe for part in smooth_parts(constraint)),
        )
    )
    batch = BatchPlant(nominal, None, 1, 1)
    return IdentifiedPlant(
        model, nominal, batch.scaled_constraints, batch.normals, uncertainty, region
    )


def smooth_parts(constraint: Node) -> list[Node]:
    """Functions whose maximum is the constraint: |a| − b gives a − b and −a − b."""
    if constraint.op == "max":
        return [part for side in constraint.args for part in smooth_parts(side)]
    if constraint.op == "abs":
        return [constraint.args[0], -constraint.args[0]]
    if constraint.op == "sub":
        return [part - constraint.args[1] for part in smooth_parts(constraint.args[0])]
    return [constraint]
