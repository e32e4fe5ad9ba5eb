"""Nonlinear MPC with hard constraints and the true model, in CasADi with IPOPT."""

from typing import Any

import casadi
import numpy as np

from benchmarks.paper import vehicle
from benchmarks.paper.policies import potential_field
from benchmarks.paper.vehicle import INPUTS, SAMPLE_TIME
from systems.arrays import Floats

# The plan keeps this far inside the constraints, so the solver's tolerance cannot break one.
_BACK_OFF = 1e-4
OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 100,
    "tol": 1e-4,
    "constr_viol_tol": 1e-6,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "mu_init": 1e-5,
    "fast_step_computation": "yes",
    "mumps_mem_percent": 50,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
}


def _solver(horizon: int) -> Any:
    """Build the program by multiple shooting. A stage holds an input and the state it leads to."""
    start = casadi.SX.sym("start", 4)
    plan = casadi.SX.sym("plan", 6, horizon)
    cost = casadi.SX(0)
    rows = []
    state = start
    for stage in range(horizon):
        a = plan[0, stage]
        delta = plan[1, stage]
        following = plan[2:, stage]
        speed = state[2]
        heading = state[3]
        yaw_rate = speed * casadi.tan(delta) / vehicle.WHEELBASE
        rate = casadi.vertcat(speed * casadi.cos(heading), speed * casadi.sin(heading), a, yaw_rate)
        rows.append(following - state - SAMPLE_TIME * rate)
        rows += [r**2 - casadi.sumsqr(following[:2] - [x, y]) for x, y, r in vehicle.DISCS]
        cost += casadi.sumsqr(following[:2]) + 0.001 * (a**2 + delta**2)
        state = following
    program = {"x": casadi.vec(plan), "p": start, "f": cost, "g": casadi.vertcat(*rows)}
    options: dict[str, Any] = {"ipopt": OPTIONS, "print_time": False, "calc_lam_p": False}
    return casadi.nlpsol("mpc", "ipopt", program, options)


class Mpc:
    """Model predictive control.

    Each solve starts from the last plan and its multipliers, shifted by one step.
    """

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self._guide = potential_field(safe=True)
        wall = vehicle.WALL - _BACK_OFF
        heading = np.pi - _BACK_OFF
        low = np.tile([*INPUTS.low, -wall, -wall, 0, -heading], (horizon, 1))
        high = np.tile([*INPUTS.high, wall, wall, 1, heading], (horizon, 1))
        least = np.tile([0.0] * 4 + [-np.inf] * 4, (horizon, 1))
        most = np.tile([0.0] * 4 + [-_BACK_OFF] * 4, (horizon, 1))
        # No input can move the first position.
        low[0, 2:4] = -np.inf
        high[0, 2:4] = np.inf
        most[0, 4:] = np.inf
        # The solver reads and writes these arrays in place, which saves converting them.
        self._given = {"lbx": low, "ubx": high, "lbg": least, "ubg": most, "p": np.zeros(4)}
        shapes = {"x": low.shape, "lam_x": low.shape, "lam_g": most.shape}
        self._found = {name: np.zeros(shape) for name, shape in shapes.items()}
        self._given |= {f"{name}0": array.copy() for name, array in self._found.items()}
        self._solver = _solver(horizon)
        self._buffer, self._run = self._solver.buffer()
        for name, array in self._given.items():
            self._buffer.set_arg(self._solver.index_in(name), array.reshape(-1).data)
        for name, array in self._found.items():
            self._buffer.set_res(self._solver.index_out(name), array.reshape(-1).data)
        self._plan: dict[str, Floats] | None = None

    def reset(self) -> None:
        self._plan = None

    def _guess(self, state: Floats) -> dict[str, Floats]:
        """Make a first guess from the safe potential field's path, with zero multipliers."""
        guess = {name: np.zeros_like(array) for name, array in self._found.items()}
        states = state[None]
        for stage in guess["x"]:
            inputs = self._guide(states)
            states = vehicle.step(states, inputs)
            stage[:] = np.hstack([inputs, states])[0]
        return guess

    def _solve(self, state: Floats, guess: dict[str, Floats]) -> dict[str, Floats] | None:
        self._given["p"][:] = state
        for name, array in guess.items():
            self._given[f"{name}0"][:] = array
        self._run()
        return self._found if self._buffer.stats()["success"] else None

    def decide(self, state: Floats, reference: Floats) -> tuple[Floats, bool]:
        """Return the input, and whether IPOPT found it. If not, it comes from the last plan.

        The reference is ignored.
        """
        solved = self._solve(state, self._plan) if self._plan else None
        solved = solved or self._solve(state, self._guess(state))
        plan = solved or self._plan or self._guess(state)
        self._plan = {name: np.vstack([array[1:], array[-1:]]) for name, array in plan.items()}
        a, delta = INPUTS.clip(plan["x"][0, :2])
        # The speed's limits have no back-off, which would forbid stopping, so they are kept here.
        rate = (1 - 1e-9) / SAMPLE_TIME
        a = min(max(a, -rate * max(state[2] - 1e-12, 0)), rate * max(1 - 1e-12 - state[2], 0))
        return np.array([a, delta]), solved is not None
