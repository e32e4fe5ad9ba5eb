"""Decide boxes by CROWN's linear bounds, joining premises and claims as the native kernel does.

It computes in float32, as auto_LiRPA does by default, so it cannot close margins below about 1e-6.
"""

import threading
import warnings
from typing import Any

import numpy as np
import torch

from proofs.crown.compatibility import import_auto_lirpa
from proofs.crown.module import GraphModule
from proofs.obligation import Obligation, Verdicts
from systems.arrays import Floats, Ints
from systems.expressions import graph

_OPTIONS = {"conv_mode": "matrix"}  # Its default takes a sum of dense layers for a convolution.

_building = threading.Lock()  # Tracing uses torch's global state.


class CrownBounder:
    """`widest` weighs halving the widest side against halving the side of the steepest bound."""

    def __init__(
        self,
        obligation: Obligation,
        batch: int = 256,
        widest: float = 1.0,
    ) -> None:
        self.batch = batch
        self._obligation = obligation
        self._widest = widest
        self._lirpa = import_auto_lirpa()
        used = graph.variables(obligation.outputs)
        self._unused = np.array([name not in used for name in obligation.box.names])
        self._idle = [self._build()]  # A bounded module serves one thread at a time.

    def _build(self) -> Any:
        names = self._obligation.box.names + self._obligation.choice_names
        with _building, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            module = GraphModule(self._obligation.outputs, names)
            return self._lirpa.BoundedModule(module, torch.zeros(2, len(names)), dict(_OPTIONS))

    def decide(self, low: Floats, high: Floats, rows: Ints) -> Verdicts:
        fixed = self._obligation.table[rows]
        premises = len(self._obligation.premises)
        lower, upper = self._planes(np.hstack([low, fixed]), np.hstack([high, fixed]))
        with np.errstate(all="ignore"):
            vacuous = (-_top(-lower[:, :premises]) > 0).any(axis=1)
            sums = _best_sums(upper[:, premises:], lower[:, :premises])
            tops = _top(sums)
            closed = vacuous | (np.isfinite(tops) & (tops <= 0)).all(axis=1)
            worst = sums[np.arange(len(sums)), np.argmax(tops, axis=1)]
            scores = np.where(self._unused, -np.inf, abs(worst[:, 1 : 1 + low.shape[1]]))
            centres = 0.5 * (lower[..., 0] + upper[..., 0])
            inside = -centres[:, :premises].max(axis=1, initial=-np.inf)
            alarm = np.minimum(centres[:, premises:].max(axis=1), inside)
            looseness = (upper - lower)[:, premises:, 0].max(axis=1)
        return Verdicts(np.asarray(closed), scores, self._widest * looseness, alarm)

    def _planes(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Lower and upper [boxes, outputs, 1 + variables]: the value at the centre, then the
        change along each half side.
        """
        try:
            model = self._idle.pop()
        except IndexError:
            model = self._build()
        ends = torch.tensor(low, dtype=torch.float32), torch.tensor(high, dtype=torch.float32)
        box = self._lirpa.PerturbationLpNorm(norm=np.inf, x_L=ends[0], x_U=ends[1])
        source, target = model.input_name[0], model.output_name[0]
        try:
            with torch.no_grad():
                *_, found = model.compute_bounds(
                    x=(self._lirpa.BoundedTensor((ends[0] + ends[1]) / 2, box),),
                    method="backward",
                    return_A=True,
                    needed_A_dict={target: [source]},
                )
        except AssertionError:  # How it says that a range is outside a function's domain.
            nothing = np.full((len(low), len(self._obligation.outputs), 1 + low.shape[1]), np.nan)
            return nothing, nothing
        self._idle.append(model)
        centre, radius = 0.5 * (low + high)[:, None], 0.5 * (high - low)[:, None]

        def plane(side: str) -> Floats:
            slope, bias = (found[target][source][side + key].numpy() for key in ("A", "bias"))
            return np.dstack([(slope * centre).sum(axis=2) + bias, slope * radius])

        return plane("l"), plane("u")


def _top(planes: Floats) -> Floats:
    return np.asarray(planes[..., 0] + abs(planes[..., 1:]).sum(axis=-1))


def _best_sums(claims: Floats, premises: Floats) -> Floats:
    """claim − Σ μ·premise, trying for each premise the multipliers that cancel one slope."""
    for index in range(premises.shape[1]):
        premise = premises[:, index, None]
        start = claims
        for side in range(1, claims.shape[2]):
            factor = np.clip(start[..., side] / premise[..., side], 0, 1e30)
            trial = start - factor[..., None] * premise
            claims = np.where((_top(trial) < _top(claims))[..., None], trial, claims)
    return claims
