"""A learned objective, and the arrays on which the compiled search minimises it."""

import threading
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from certify.runtime.kernel.handle import handle_of
from certify.runtime.kernel.machine import Machine, spread
from certify.runtime.kernel.tape import LANES, record
from certify.runtime.objective.compiled import search
from proofs.jit import aligned_zeros
from systems import networks
from systems.arrays import Floats
from systems.box import Box
from systems.errors import InputError
from systems.expressions import graph
from systems.io.files import PathLike, write_atomically
from systems.networks.network import Network, input_names

# The first lattice round the best input reaches this share of the input box's width to each side.
_FIRST_REACH = 0.125


@dataclass(frozen=True)
class Objective:
    """Q_θ(x, u): the discounted cost of an input, if the best admitted inputs follow it."""

    # The network takes the states and then the inputs.
    network: Network

    def __call__(self, states: ArrayLike, inputs: ArrayLike) -> Floats:
        return self.network(np.hstack([np.atleast_2d(states), np.atleast_2d(inputs)]))[:, 0]

    def save(self, path: PathLike) -> None:
        """Write an ONNX file."""
        write_atomically(path, networks.network_to_onnx(self.network))

    @classmethod
    def load(cls, path: PathLike) -> "Objective":
        """Read a file that `save` wrote."""
        return cls(networks.load_network(path))


class ObjectiveSearch(threading.local):
    """The search of one filter. Each thread gets working memory of its own for each objective."""

    def __init__(self, machine: Machine, inputs: Box) -> None:
        self._machine = machine
        self._inputs = inputs
        self._prepared: WeakKeyDictionary[Network, partial[tuple[float, float, int]]]
        self._prepared = WeakKeyDictionary()

    def least_admitted(
        self, objective: Objective, state: Floats, guess: Floats
    ) -> tuple[Floats | None, bool]:
        """Return the cheapest admitted input found (or None), and whether a cheaper was refused."""
        if (prepared := self._prepared.get(objective.network)) is None:
            prepared = self._prepared[objective.network] = self._prepare(objective.network)
        chosen = guess.copy()
        least, refused, _ = prepared(state, chosen)
        return (chosen, refused < least) if least < np.inf else (None, True)

    def _prepare(self, network: Network) -> "partial[tuple[float, float, int]]":
        machine = self._machine
        box = self._inputs
        states = machine.domain.shape[1]
        if network.inputs != states + len(box):
            raise InputError(
                f"The objective takes {network.inputs} numbers, but this filter has {states} "
                f"states and {len(box)} inputs. Learn it with this filter."
            )
        preference = machine.fresh()
        preference.heads["state_action"] = machine.heads["preference"]
        cost = _with_cost(machine, network)
        handles = handle_of(cost), handle_of(machine.fresh()), handle_of(preference)
        lattice = spread(box, int(np.clip(3.0 ** np.count_nonzero(box.width), 5, 27)))
        offsets = 2 * _FIRST_REACH * (lattice - box.centre)
        points = machine.seeds, offsets, np.array([box.low, box.high])
        rows = max(1 + len(machine.seeds), len(offsets)) + LANES
        repeated, tried, report = (np.zeros((rows, width)) for width in (states, len(box), 3))
        scratch = repeated, tried, report, np.zeros(LANES)
        threshold = float(machine.heads["threshold"][0])
        return partial(search, handles, scratch, points, threshold)


def _with_cost(machine: Machine, network: Network) -> Machine:
    """A machine with the same states and inputs, whose Q is the network and whose q is 0."""
    names = input_names(network.inputs)
    count = machine.domain.shape[1]
    zero = graph.constant(0.0)
    tape = record([network.node, zero], names[:count], names[count:])
    numbers = aligned_zeros(len(tape.numbers))
    numbers[:] = tape.numbers
    values = np.zeros(LANES * tape.size)
    made = machine._replace(code=tape.code, numbers=numbers, values=values, shared=tape.shared)
    made = made.fresh()
    made.heads["state_action"] = made.heads["preference"] = tape.slots[network.node]
    made.heads["state"] = tape.slots[zero]
    made.heads["terminal"] = -1
    made.heads["slots"] = tape.size
    made.heads["split"] = tape.split
    return made
