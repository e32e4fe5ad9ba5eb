"""A predictive safety filter in CasADi with IPOPT (Wabersich and Zeilinger, 2021).

It finds the input nearest to the reference from which the nominal plant can come to rest, anywhere
within the constraints. It has no tube, so it does less than a lookahead filter: it allows for no
disturbance and no rounding.
"""

from typing import Any

import casadi
import numpy as np

from benchmarks.lookahead.quadrotors import Quadrotor
from benchmarks.paper.mpc import OPTIONS
from systems.arrays import Floats
from systems.box import Box

_REGULARISATION = 1e-3  # The weight of each later input's distance from hovering.
_BACK_OFF = 1e-5  # At the first stage, and more at each later one, for the solver's tolerance.


class PredictiveFilter:
    """Multiple shooting with exact Hessians, in scaled variables, and warm-started from the last
    plan and its multipliers. A stage holds an input and the state that it leads to.
    """

    def __init__(self, plant: Quadrotor, inputs: Box, horizon: int) -> None:
        self._inputs = inputs
        m, n = len(inputs), len(plant.low)
        self._scale = np.concatenate([inputs.width, np.subtract(plant.high, plant.low)]) / 2
        given = casadi.SX.sym("given", n + m)
        plan = casadi.SX.sym("plan", m + n, horizon)
        cost = casadi.sumsqr(plan[:m, 0] - given[n:] / self._scale[:m])
        rows = []
        state = casadi.vertsplit(given[:n])
        for stage in range(horizon):
            values = casadi.vertsplit(plan[:, stage] * self._scale)
            reached = casadi.vertcat(*plant.step(state, values[:m], casadi))
            rows.append(plan[m:, stage] - reached / self._scale[m:])
            if stage:
                cost += _REGULARISATION * casadi.sumsqr(
                    plan[:m, stage] - plant.hover / self._scale[:m]
                )
            state = values[m:]
        program = {"x": casadi.vec(plan), "p": given, "f": cost, "g": casadi.vertcat(*rows)}
        options: dict[str, Any] = {"ipopt": OPTIONS, "print_time": False, "calc_lam_p": False}
        self._solver = casadi.nlpsol("filter", "ipopt", program, options)

        low = np.tile([*inputs.low, *plant.low] / self._scale, (horizon, 1))
        high = np.tile([*inputs.high, *plant.high] / self._scale, (horizon, 1))
        back_off = _BACK_OFF * np.arange(1, horizon + 1)[:, None]
        low[:, m:] += back_off
        high[:, m:] -= back_off
        low[-1, np.add(plant.resting, m)] = high[-1, np.add(plant.resting, m)] = 0
        self._hover = plant.hover
        zeros = np.zeros((horizon, n))
        # The solver reads and writes these arrays in place, which saves converting them.
        self._given = {"lbx": low, "ubx": high, "lbg": zeros, "ubg": zeros, "p": np.zeros(n + m)}
        self._found = {"x": 0 * low, "lam_x": 0 * low, "lam_g": zeros.copy()}
        self._given |= {f"{name}0": array.copy() for name, array in self._found.items()}
        self._buffer, self._solve = self._solver.buffer()
        for name, array in self._given.items():
            self._buffer.set_arg(self._solver.index_in(name), array.reshape(-1).data)
        for name, array in self._found.items():
            self._buffer.set_res(self._solver.index_out(name), array.reshape(-1).data)

    def reset(self, state: Floats) -> None:
        for name in self._found:
            self._given[f"{name}0"][:] = 0
        self._given["x0"][:] = [*self._hover, *state] / self._scale

    def step(self, state: Floats, reference: Floats) -> tuple[Floats, bool]:
        """The input, and whether IPOPT found it. If not, it comes from the last plan."""
        self._given["p"][:] = [*state, *reference]
        self._solve()
        is_solved = bool(self._buffer.stats()["success"])
        for name, found in self._found.items():
            start = self._given[f"{name}0"]
            if is_solved:
                start[:] = found
        m = len(self._inputs)
        chosen = self._inputs.clip(self._given["x0"][0, :m] * self._scale[:m])
        for name in self._found:
            self._given[f"{name}0"][:-1] = self._given[f"{name}0"][1:]
        return chosen, is_solved
