"""The paper's two learned filters, neither of which is proved.

The direct filter, which the paper calls 3DSF, learns Q(x, u). The indirect one learns a model g of
the plant and a barrier B, and admits the inputs with B(g(x, u)) ≤ 0.

Both learn h + 0.2 from uniform transitions, and both run on sacbf's own search for the nearest
admitted input, so that they differ from the proved filter in their networks alone.
"""

import itertools

import numpy as np
import torch

import certify
from benchmarks.filter_networks import unproved
from benchmarks.paper import vehicle
from benchmarks.paper.store import Record
from benchmarks.paper.vehicle import INPUTS, STATES
from learners.barrier.export import GraphBuilder, with_learned
from learners.methods.paper_baseline import STATE_ACTION_LAYERS
from learners.nn.gradient_descent import TorchMlp, minimise_loss, tensor
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.networks.activations import elu
from systems.networks.network import Network, input_vector

_ACTIONS = np.array(list(itertools.product((-5, -2, 0, 2), (-np.pi / 4, 0, np.pi / 4))))
_PAIRS = Normalisation.of_box(STATES * INPUTS)
_EPOCHS = 10  # The number of passes over the training data.
_BATCH = 256
# The weight ρ in the temporal-difference loss, which lowers Q by ρ/2 at each step. With ten times
# this value, Q misses a slow drift toward a position limit.
RHO = 0.0002
_MODEL_LAYERS = (128, 128, 128)  # The hidden layers of the indirect filter's model.
_MODEL_BATCH = 512
_HORIZON = 20  # The number of steps that the indirect filter's barrier looks ahead.
_MOVES = np.array([0.05, 0.05, 0.2, 0.3])  # The size of one step, in each state.


# One filter that knows the learned safe set, and one that admits Q ≤ 0 at any state, as the
# paper's does.
Filters = tuple[certify.SafetyFilter, certify.SafetyFilter]


def _filters(**functions: GraphBuilder) -> Filters:
    def build(learned: dict[str, GraphBuilder], **table: object) -> certify.SafetyFilter:
        problem = with_learned(vehicle.PROBLEM, learned, actions=_ACTIONS.tolist(), **table)
        return certify.SafetyFilter(unproved(problem, (0, 0, 0.5, 0)), allow_statistical=True)

    return build(functions), build({"state_action": functions["state_action"]}, state=-1.0)


def _with_actions(states: Floats) -> Floats:
    """Return one row for each pair of a state and a listed input."""
    return np.hstack([states.repeat(len(_ACTIONS), axis=0), np.tile(_ACTIONS, (len(states), 1))])


def _transitions(count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw uniform rows of (x, u), and return them with their next states."""
    points = (STATES * INPUTS).sample(count, rng)
    return points, vehicle.step(points[:, :4], points[:, 4:])


def train_direct(samples: int) -> Record:
    """Train Q by the temporal-difference loss (max{h(x), min Q(x⁺, ·)} − Q(x, u))² + ρ·Q(x, u)."""
    rng = np.random.default_rng(0)
    points, following = _transitions(samples, rng)
    floor = tensor(np.maximum(vehicle.tightened(points[:, :4]), vehicle.tightened(following)))
    net = TorchMlp(Mlp.random(_PAIRS, STATE_ACTION_LAYERS, rng))

    def loss(step: int) -> torch.Tensor:
        rows = rng.integers(samples, size=_BATCH)
        future = net.frozen()(_with_actions(STATES.clip(following[rows])))
        target = torch.maximum(floor[rows], tensor(future.reshape(_BATCH, -1).min(axis=1)))
        value = net(net.inputs(points[rows]))
        return ((target - value) ** 2 + RHO * value).mean()

    minimise_loss(
        net.parameters, loss, _EPOCHS * samples // _BATCH, use_sgd=False, on_progress=lambda _: None
    )
    return net.frozen().record()


def direct_filter(record: Record) -> Filters:
    return _filters(state_action=Mlp.of_record(record, 6).node)


def train_model(samples: int) -> Record:
    """Fit an ELU network to x⁺ − x, and record its mean squared error on fresh transitions."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    points, following = _transitions(samples, rng)
    features = tensor(2 * _PAIRS(points))
    moves = tensor((following - points[:, :4]) / _MOVES)
    layers = [torch.nn.Linear(*ends) for ends in itertools.pairwise((6, *_MODEL_LAYERS, 4))]
    net = torch.nn.Sequential(*[part for layer in layers for part in (layer, torch.nn.ELU())][:-1])
    optimiser = torch.optim.Adam(net.parameters(), fused=True)
    updates = _EPOCHS * samples // _MODEL_BATCH
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=updates)
    for rows in rng.integers(samples, size=(updates, _MODEL_BATCH)):
        optimiser.zero_grad()
        ((net(features[rows]) - moves[rows]) ** 2).mean().backward()
        optimiser.step()
        schedule.step()
    record = {name: part.double().numpy() for name, part in net.state_dict().items()}
    points, following = _transitions(10_000, rng)
    return record | {"error": np.asarray(np.mean((_model(record)(points) - following) ** 2))}


def _model(record: Record) -> Network:
    """Return the stored model as a network g(x, u) ≈ x⁺."""
    layers = [(record[f"{i}.weight"], record[f"{i}.bias"]) for i in range(0, 8, 2)]
    first = 2 * layers[0][0] @ _PAIRS.matrix
    vector = input_vector(6)
    node = graph.affine(vector, first, layers[0][1] - first @ _PAIRS.centre)
    for weight, bias in layers[1:]:
        node = graph.affine(elu(node), weight, bias)
    state = graph.affine(vector, np.eye(4, 6), np.zeros(4))
    return Network(6, state + graph.affine(node, np.diag(_MOVES), np.zeros(4)))


def train_cbf(model: Record, samples: int) -> Record:
    """Learn the model's reachability value over 20 steps, by 20 fitted backups of

    B(x) ← max{h(x), min over u of B(g(x, u))}.
    """
    rng = np.random.default_rng(0)
    states = STATES.sample(samples // 10, rng)
    following = STATES.clip(_model(model)(_with_actions(states))).reshape(len(states), -1, 4)
    now = vehicle.tightened(states)
    later = vehicle.tightened(following)
    net = TorchMlp(Mlp.random(Normalisation.of_box(STATES), STATE_ACTION_LAYERS, rng))
    points = net.inputs(states)
    updates = max(samples // 1000, 20)
    targets = tensor(np.maximum(now, later.min(axis=1)))

    def loss(step: int) -> torch.Tensor:
        nonlocal targets
        if step and step % updates == 0:
            future = np.maximum(later, net.frozen()(following))
            targets = tensor(np.maximum(now, future.min(axis=1)))
        rows = rng.integers(len(states), size=_BATCH)
        return ((net(points[rows]) - targets[rows]) ** 2).mean()

    minimise_loss(
        net.parameters, loss, _HORIZON * updates, use_sgd=False, on_progress=lambda _: None
    )
    return net.frozen().record()


def indirect_filter(model: Record, cbf: Record) -> Filters:
    """Build the filter that admits the inputs with B(g(x, u)) ≤ 0."""
    barrier = Mlp.of_record(cbf, 4)

    def through_model(vector: Node) -> Node:
        return barrier.node(_model(model).apply(vector.args))

    return _filters(state=barrier.node, state_action=through_model)
