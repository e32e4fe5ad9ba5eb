"""Train a backup policy by gradient descent through rollouts of the nominal plant.

A rollout follows the policy up to the handover, and then the LQR of the nearest core, as a plan
does. Its violation v is the sum over the constraints of each one's worst excess, with the limits
drawn in by the width of the tube. The loss v/(v + δ) tends to the share of states that fail as δ
falls. Most starts are drawn near earlier ones that only just failed or only just succeeded.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from learners.methods.backup_policy.plant import BatchPlant, Singles
from learners.methods.backup_policy.policy import Policy
from learners.nn.gradient_descent import Soap
from systems.arrays import Floats
from systems.dynamics.equilibrium import Equilibrium, NominalPlant, Regulator
from systems.dynamics.flow import Scheme
from systems.dynamics.periodic import shortest_change
from systems.networks.network import Network, input_vector
from systems.problems.builder import build_problem
from systems.problems.problem import Problem
from systems.progress import Progress

_BATCH = 256
_FRESH = 64  # Of each batch, the starts that are uniform over the constraint set.
_BUFFER = 8192  # The starts near the boundary that are remembered.
_NEAR = 0.08  # A start is near the boundary if its worst excess is within this of 0.
_JITTER = 0.06  # The noise on a remembered start, as a share of the states' scales.
_RATE = 6e-3  # SOAP's learning rate, which falls to 0 in the second half.
_ARRIVAL = 0.1  # The weight of ending far from every core, beside that of a constraint.


class LossSchedule(NamedTuple):
    """The parameters of the loss, each at the first and at the last step of training."""

    softness: tuple[float, float]  # δ
    margin: tuple[float, float]  # By how much the constraints are asked to hold.


# For the largest set of states from which the policy keeps the constraints.
_LARGEST_SET = LossSchedule(softness=(0.2, 0.03), margin=(0.03, 0.008))


class Targets(NamedTuple):
    """Where plans end, and how wide their tubes are."""

    equilibria: Sequence[Equilibrium]
    gains: Floats  # [cores, inputs, states], under which plans approach each.
    regulator: Regulator  # The one of the first core.
    feedback: Floats  # The gain that holds a tube together.
    tube: Floats  # [steps, states, states]: the factor of a typical tube at each step.


def new_policy(plant: NominalPlant, targets: Targets, rng: np.random.Generator) -> Policy:
    """It starts as the LQR. With several cores, it comes to rest at the nearest equilibrium."""
    regulator = targets.regulator
    gain = regulator.gain
    if len(targets.equilibria) > 1:
        from scipy.linalg import null_space

        n = len(plant.state_scale)
        scale = np.concatenate([plant.state_scale, plant.input_scale])
        change = np.hstack([regulator.a - np.eye(n), regulator.b]) * scale / scale[:n, None]
        resting = null_space(change, 1e-6) * scale[:, None]
        root = np.linalg.cholesky(regulator.cost).T
        nearest = resting @ np.linalg.pinv(root @ resting[:n], 1e-6) @ root
        gain = gain + 0.75 * (nearest[n:] - gain @ nearest[:n])
    return Policy(plant, targets.equilibria[0], regulator, gain, rng)


class Rollouts:
    """Runs a batch forward, and the gradient of its loss backward."""

    def __init__(
        self,
        plant: NominalPlant,
        scheme: Scheme | None,
        targets: Targets,
        policy: Policy,
        handover: int,
    ) -> None:
        problem = plant.problem
        self.periods = problem.periods
        self.policy = policy
        self.handover = handover
        self.steps = handover + max(handover // 2, 10)
        self.plant = BatchPlant(plant, scheme, _BATCH, self.steps)
        policy.allocate(handover, _BATCH)
        self.states = np.array([each.state for each in targets.equilibria], np.float32)
        self.inputs = np.array([each.input for each in targets.equilibria], np.float32)
        self.gains = targets.gains.astype(np.float32)
        self.cost = targets.regulator.cost.astype(np.float32)

        tube = targets.tube[np.minimum(np.arange(self.steps + 1), len(targets.tube) - 1)]
        widths = np.einsum("kci,tij->tkcj", self.plant.normals, tube[1:])
        self.widths = np.linalg.norm(widths, axis=3).mean(axis=1)[..., None].astype(np.float32)
        spread = np.linalg.norm(targets.feedback @ tube, axis=2)
        self.low = (problem.inputs.low + spread)[..., None].astype(np.float32)
        self.high = (problem.inputs.high - spread)[..., None].astype(np.float32)
        self.level = np.inf  # The cost to go within which a rollout has arrived.

    def tighten(self, margins: Floats) -> None:
        """Draw the constraints in further, by `margins` [steps, constraints]."""
        self.widths += margins[..., None].astype(np.float32)

    def _offsets(self, states: Singles, centres: Singles) -> Singles:
        if not self.periods:
            return states - centres
        return shortest_change(self.periods, np.asarray(states - centres).T).T.astype(np.float32)

    def _cost(self, offsets: Singles) -> Singles:
        return np.asarray((offsets * (self.cost @ offsets)).sum(axis=0))

    def forward(self, starts: Floats, by_policy: bool = True) -> Singles:
        """The worst excess of each constraint, and in the last row that of arriving."""
        self.policy.begin()
        states = starts.T.astype(np.float32)
        n = len(states)
        self._saturation = np.empty((self.steps, *self.low.shape[1:2], _BATCH), np.float32)
        excess = np.empty((self.steps, self.widths.shape[1], _BATCH), np.float32)
        handover = self.handover if by_policy else 0
        for time in range(self.steps):
            if time == handover:
                costs = [self._cost(self._offsets(states, each[:, None])) for each in self.states]
                core = np.argmin(costs, axis=0)
                centres, resting = self.states[core].T, self.inputs[core].T
                self._gains = np.ascontiguousarray(self.gains[core].transpose(1, 2, 0))
            if time < handover:
                wanted = self.policy.act(time, states)
            else:
                offsets = self._offsets(states, centres)
                wanted = resting + np.einsum("ijb,jb->ib", self._gains, offsets)
            inputs = np.minimum(np.maximum(wanted, self.low[time]), self.high[time])
            self._saturation[time] = wanted - inputs
            reached = self.plant.step(time, states, inputs)
            states = reached[:n]
            excess[time] = reached[n:]
        excess += self.widths
        self._worst_time = excess.argmax(axis=0)
        self._end = self._offsets(states, centres)
        self.final_cost = self._cost(self._end)
        arrival = _ARRIVAL * np.log(self.final_cost / self.level + 1e-9)
        return np.vstack([excess.max(axis=0), arrival])

    def backward(self, by_worst: Singles) -> list[Singles]:
        """The gradients by the weights, from that by the result of `forward`."""
        by_states = (
            2 * _ARRIVAL * by_worst[-1] / (self.final_cost + 1e-20) * (self.cost @ self._end)
        )
        for time in reversed(range(self.steps)):
            by_excess = np.where(self._worst_time == time, by_worst[:-1], np.float32(0))
            by_states, by_inputs = self.plant.pull_back(time, np.vstack([by_states, by_excess]))
            beyond = self._saturation[time]
            if time < self.handover:
                # A saturated input keeps a gradient that would bring it back within its limits.
                by_inputs *= beyond * by_inputs >= 0
                by_inputs = np.nan_to_num(by_inputs, nan=0, posinf=0, neginf=0, copy=False)
                by_states += self.policy.pull_back(time, by_inputs)
            else:
                by_states += np.einsum("ijb,ib->jb", self._gains, by_inputs * (beyond == 0))
        return self.policy.gradients()


@np.errstate(all="ignore")
def train(
    plant: NominalPlant,
    rollouts: Rollouts,
    steps: int,
    rng: np.random.Generator,
    progress: Progress,
    schedule: LossSchedule = _LARGEST_SET,
) -> None:
    """Improve the policy of `rollouts`, in place."""
    problem = plant.problem
    uniform = np.resize(plant.safe_states(2**16, rng), (2**16, len(problem.states)))
    worst = rollouts.forward(uniform[:_BATCH], by_policy=False)[:-1].max(axis=0)
    arrived = rollouts.final_cost[np.argsort(worst)[: max(np.count_nonzero(worst <= 0), 8)]]
    rollouts.level = max(float(np.nanquantile(arrived, 0.95)), 1e-3 * float(rollouts.cost.trace()))

    parameters = [torch.from_numpy(each) for each in rollouts.policy.weights]
    optimiser = Soap(parameters)
    buffer = uniform[rng.integers(len(uniform), size=_BUFFER)]
    typical_norm = np.inf
    for step in range(steps):
        done = step / steps
        progress("Training the backup policy", done)
        remembered = buffer[rng.integers(_BUFFER, size=_BATCH - _FRESH)]
        noise = _JITTER * plant.state_scale * rng.normal(size=remembered.shape)
        moved = problem.wrap(problem.states.clip(remembered + noise))
        is_safe = (rollouts.plant.constraints(moved) <= 0).all(axis=1, keepdims=True)
        fresh = uniform[rng.integers(len(uniform), size=_FRESH)]
        starts = np.vstack([fresh, np.where(is_safe, moved, remembered)])

        excess = np.nan_to_num(rollouts.forward(starts), nan=1e3, posinf=1e3)
        near = starts[np.abs(excess.max(axis=0)) < _NEAR]
        buffer[rng.integers(_BUFFER, size=len(near))] = near
        softness, margin = (first * (last / first) ** done for first, last in schedule)
        violation = np.maximum(excess + margin, 0)
        total = violation.sum(axis=0)
        weight = np.where(total < 1e2, softness / (total + softness) ** 2 / _BATCH, 0)
        gradients = rollouts.backward(((violation > 0) * weight).astype(np.float32))

        norm = float(np.sqrt(sum(np.square(each, dtype=np.float64).sum() for each in gradients)))
        if not 0 < norm < np.inf:
            continue
        clipped = min(norm, 2 * typical_norm)
        typical_norm = clipped if typical_norm == np.inf else 0.95 * typical_norm + 0.05 * clipped
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = torch.from_numpy(gradient * np.float32(clipped / norm))
        optimiser.step(_RATE * min(1.0, (step + 1) / 20, 2.02 - 2 * done))


def with_policy(problem: Problem, policy: Policy) -> Problem:
    """The problem with this policy as its [learning] expert."""
    names = problem.states.names
    taken = {*problem.networks, *problem.document.define, *problem.parameters.names}
    name = "backup_net"
    while name in taken or name in names + problem.inputs.names:
        name += "_"
    network = Network(len(names), policy.node(input_vector(len(names))))
    call = f"{name}({', '.join(names)})"
    expert = {each: f"{call}[{index}]" for index, each in enumerate(problem.inputs.names)}
    learning = problem.document.learning.model_copy(update={"expert": expert})
    files = {**problem.document.networks, name: f"{name}.onnx"}
    document = problem.document.model_copy(update={"learning": learning, "networks": files})
    return build_problem(document, {**problem.networks, name: network}, problem.source)
