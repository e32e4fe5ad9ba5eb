"""From a document to a problem: parse its tables, and check that they fit together."""

from collections.abc import Mapping
from dataclasses import replace

from systems.box import Box
from systems.dynamics.periodic import Period
from systems.errors import InputError, suggestion
from systems.expressions import graph
from systems.io.files import located
from systems.networks.network import Network
from systems.problems.assumptions import jacobian_bounds
from systems.problems.barrier_table import read_barrier
from systems.problems.fitted_table import checksum, read_fitted
from systems.problems.plant_tables import read_plant
from systems.problems.problem import Problem
from systems.problems.schema import BarrierTable, Document, FittedTable, NetworkTable, StateTable
from systems.problems.table_reader import OF_STATES, TableReader
from systems.problems.terminal_readings import surely_terminal

_VERSION_1_NETWORK_KEYS = {"file", "activation", "output_activation", "layers", "scaling"}
_VERSION_2_OPERATIONS = {"sign", "floor", "atan2", "where"}


def build_problem(document: Document, networks: Mapping[str, Network], source: str) -> Problem:
    with located(source):
        problem = _build(document, dict(networks), source)
        if document.fitted is not None and document.fitted.checksum != _checksum(problem):
            raise InputError(
                "[fitted] is not what was tested on the log. It was edited, or so were its "
                "networks, [states], [inputs], sample_time or [learning] trained_on. Undo that, or "
                "run your own problem file on the log again."
            )
    return problem


def with_fitted(problem: Problem, table: FittedTable) -> Problem:
    """The problem with this table as its plant, and with the checksum that the table then needs."""
    document = problem.document.model_copy(update={"fitted": table})
    with located(problem.source):
        unsealed = _build(document, dict(problem.networks), problem.source)
    table = table.model_copy(update={"checksum": _checksum(unsealed)})
    return replace(unsealed, document=unsealed.document.model_copy(update={"fitted": table}))


def _checksum(problem: Problem) -> str:
    assert problem.fitted is not None
    pairs = problem.states * problem.inputs
    return checksum(problem.fitted, problem.document, pairs, problem.periodic, problem.sample_time)


def without_equations(problem: Problem) -> Problem:
    """The problem as a simulator or a log has it: with no equations, and so no parameters."""
    if not problem.has_equations:
        return problem
    document = problem.document
    values = TableReader(document, problem.networks).scope.values
    define = {
        name: text
        for name, text in document.define.items()
        if graph.variables([values[name]]).isdisjoint(document.parameters)
    }
    changes: dict[str, object]
    changes = {"dynamics": None, "derivatives": None, "parameters": {}, "define": define}
    if (table := document.fitted) is not None:
        # Its two boxes are all that is left of the [disturbance] and [measurement] of the user.
        changes |= {"disturbance": table.residual, "measurement": table.sensor_error}
        changes["fitted"] = None
    return build_problem(document.model_copy(update=changes), problem.networks, problem.source)


def _build(document: Document, networks: dict[str, Network], source: str) -> Problem:
    reader = TableReader(document, networks)
    ranges = {
        name: entry.range if isinstance(entry, StateTable) else entry
        for name, entry in document.states.items()
    }
    states = reader.box("[states]", ranges)
    inputs = reader.box("[inputs]", document.inputs)
    parameters = reader.box("[parameters]", document.parameters)
    disturbance = reader.box_of_states("[disturbance]", document.disturbance, states)
    measurement = reader.box_of_states("[measurement]", document.measurement, states)
    periods = _periods(document, states, measurement)
    plant = read_plant(reader, document, states, inputs)
    fitted = None
    if document.fitted is not None:
        fitted = read_fitted(reader, document, states, inputs)
        plant = plant._replace(dynamics=fitted.dynamics)
        disturbance = fitted.residual

    safe = reader.constraints("[constraints] safe", document.constraints.safe)
    true_terminal = terminal = None
    if parts := reader.constraints("[constraints] terminal", document.constraints.terminal):
        true_terminal = graph.reduce("max", parts)
        with located("[constraints] terminal"):
            errors = fitted.sensor_error if fitted else measurement
            terminal = surely_terminal(true_terminal, errors, periods)

    learning = document.learning
    expert = known_cbf = None
    if learning.expert is not None:
        expert = reader.each("[learning] expert", learning.expert, inputs, OF_STATES)
    for name in learning.equilibrium or ():
        if name not in (names := states.names + inputs.names):
            raise InputError(
                f"[learning] equilibrium: '{name}' is no state or input. {suggestion(name, names)}"
            )
    if learning.cbf is not None:
        known_cbf = reader.expression("[learning] cbf", learning.cbf, OF_STATES)
    has_equations = plant.dynamics is not None or plant.derivatives is not None
    given = read_barrier(
        reader, document.barrier or BarrierTable(), inputs, has_equations=has_equations
    )
    with located("[assumptions]"):
        jacobian = jacobian_bounds(document.assumptions, states, inputs)

    if _has_version_2_entries(document, networks):
        reader.needs_version_2()
    version = max(document.version, reader.scope.version)
    return Problem(
        source=source,
        document=document.model_copy(update={"version": version}),
        networks=networks,
        states=states,
        inputs=inputs,
        periods=periods,
        parameters=parameters,
        disturbance=disturbance,
        measurement=measurement,
        dynamics=plant.dynamics,
        derivatives=plant.derivatives,
        sample_time=plant.sample_time,
        safe=safe,
        true_terminal=true_terminal,
        terminal=terminal,
        expert=expert,
        cbf=given.cbf or known_cbf,
        barrier=given.barrier,
        state_barrier=given.state,
        jacobian=jacobian,
        fitted=fitted,
    )


def _periods(document: Document, states: Box, measurement: Box) -> tuple[Period, ...]:
    periods = [
        Period(name, index, float(states.low[index]), float(states.high[index]))
        for index, (name, entry) in enumerate(document.states.items())
        if isinstance(entry, StateTable) and entry.periodic
    ]
    for period in periods:
        if not period.length > max(2.0**20 * period.wrapping_error, 1e-60):
            raise InputError(
                f"[states] {period.name} is periodic, but its range has next to no width. "
                'Give one whole period, such as ["-pi", "pi"].'
            )
        error = max(abs(measurement.low[period.index]), abs(measurement.high[period.index]))
        if error > period.length / 4:
            raise InputError(
                f"[measurement] {period.name} reaches {error:g}, which is over a quarter of that "
                "state's period. Check its units."
            )
    return tuple(periods)


def _has_version_2_entries(document: Document, networks: Mapping[str, Network]) -> bool:
    tables = [entry for entry in document.networks.values() if isinstance(entry, NetworkTable)]
    options = {key for table in tables for key in table.model_dump(exclude_defaults=True)}
    operations = {node.op for node in graph.walk(each.node for each in networks.values())}
    return bool(
        document.sample_time is not None
        or document.parameters
        or document.learning.equilibrium is not None
        or document.measurement
        or any(isinstance(entry, StateTable) for entry in document.states.values())
        or options - _VERSION_1_NETWORK_KEYS
        or operations & _VERSION_2_OPERATIONS
    )
