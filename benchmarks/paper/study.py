"""The stages that reproduce the paper's Table 1, and what each stage depends on."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import certify
from benchmarks.paper import baselines, policies, vehicle
from benchmarks.paper.runs import Controller, Runs, shared_starts, stored_runs
from benchmarks.paper.sizes import Sizes
from benchmarks.paper.store import Record, Store, digest
from benchmarks.paper.timing import Timing, time_steps, timings
from systems.arrays import Bools, Floats


class ReferencePolicy(NamedTuple):
    is_safe: bool  # Whether it tries to keep the constraints by itself.
    is_learned: bool  # Whether it is a DDPG agent, and not an artificial potential field (APF).


POLICIES = {
    "unsafe APF": ReferencePolicy(is_safe=False, is_learned=False),
    "safe APF": ReferencePolicy(is_safe=True, is_learned=False),
    "unsafe DDPG": ReferencePolicy(is_safe=False, is_learned=True),
    "safe DDPG": ReferencePolicy(is_safe=True, is_learned=True),
}
UNFILTERED = "no filter"
INDIRECT = "indirect filter"
DIRECT = "3DSF"
PROVED = "proved filter"
DIRECT_Q = "direct Q"
FQI = "constrained FQI"
HORIZONS = (15, 20, 25)  # The prediction horizons of MPC, in steps.

_FQI_COST = "px**2 + py**2"


@dataclass(frozen=True)
class Filter:
    """One of the filters that the study compares."""

    region: certify.SafetyFilter  # It tells which states are in the safe set.
    solver: certify.SafetyFilter  # It chooses the inputs. For a baseline, it does so at any state.
    depends: str  # A digest of the filter, under which its results are stored.

    @cached_property
    def _is_proved(self) -> bool:
        return self.solver.certificate.status == "proved"

    def solved(self, decision: certify.Decision) -> tuple[Floats, bool]:
        """A proved filter must certify the step. Another need only find an admitted input."""
        return decision.input, decision.certified if self._is_proved else decision.margin >= 0

    def _step_batch(self, states: Floats, references: Floats) -> tuple[Floats, Bools]:
        found = self.solver.step_batch(states, references)
        return found.input, found.certified if self._is_proved else found.margin >= 0

    def applied_to(self, policy: Controller, name: str) -> Controller:
        """Return the controller that passes a reference policy through this filter."""
        return Controller(
            f"{policy.name}, {name}",
            [policy.depends, self.depends],
            policy.reference,
            self.solver.step,
            read=self.solved,
            decide_batch=self._step_batch,
        )


def _file_key(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def proved_filter(path: Path) -> Filter:
    safety = certify.SafetyFilter.load(path)
    if not vehicle.is_vehicle(safety.certificate.problem):
        raise certify.InputError(
            f"{path}: is not a certificate of the built-in vehicle. Make one with "
            "`sacbf run vehicle`."
        )
    return Filter(safety, safety, _file_key(path))


@dataclass(frozen=True)
class Study:
    store: Store
    sizes: Sizes
    proved: Filter

    def reference(self, name: str) -> Controller:
        safe = POLICIES[name].is_safe
        if not POLICIES[name].is_learned:
            field = policies.potential_field(safe=safe)
            return Controller(name, vehicle.behaviour(field.outputs), field)
        updates = self.sizes.safe_updates if safe else self.sizes.unsafe_updates

        def train() -> Record:
            from benchmarks.paper import ddpg

            return ddpg.train(updates, safe=safe)

        layers = self.store.cached(name, [vehicle.PLANT, updates], train)
        return Controller(name, digest(layers), policies.actor(layers, safe=safe))

    @cached_property
    def filters(self) -> dict[str, Filter]:
        samples = self.sizes.samples
        cached = self.store.cached
        data = [vehicle.PLANT, samples, baselines.RHO]
        direct = cached(DIRECT, data, partial(baselines.train_direct, samples))
        cbf = cached("CBF", [self.model, samples], lambda: baselines.train_cbf(self.model, samples))
        found = {
            INDIRECT: Filter(*baselines.indirect_filter(self.model, cbf), digest(self.model, cbf)),
            DIRECT: Filter(*baselines.direct_filter(direct), digest(direct)),
            PROVED: self.proved,
        }
        if (path := self.direct_q[1]).exists():
            safety = certify.SafetyFilter.load(path, allow_statistical=True)
            found[DIRECT_Q] = Filter(safety, safety, _file_key(path))
        return found

    @cached_property
    def direct_q(self) -> tuple[str, Path]:
        """The verdict on the direct Q, and its certificate's file, which exists if it passed."""
        depends = [self.proved.depends, self.sizes.samples]
        path = self.store.path(DIRECT_Q, depends).with_suffix(".sacbf")

        def fit() -> Record:
            from benchmarks.paper.direct_q import direct_result

            result = direct_result(self.proved.region.certificate, self.sizes)
            if result.certificate is not None:
                result.certificate.save(path)
            return {"verdict": np.array(f"{result.status}. {result.message}")}

        return str(self.store.cached(DIRECT_Q, depends, fit)["verdict"]), path

    @property
    def distinct_sets(self) -> dict[str, Callable[[Floats], Bools]]:
        """The test for each safe set. The direct Q's is the proved filter's, but tightened."""
        return {name: self.filters[name].region.contains for name in (INDIRECT, DIRECT, PROVED)}

    @cached_property
    def model(self) -> Record:
        train = partial(baselines.train_model, self.sizes.samples)
        return self.store.cached("model", [vehicle.PLANT, self.sizes.samples], train)

    def _constrained_fqi(self, name: str) -> Controller:
        safety = self.filters[name]
        rounds = self.sizes.objective_rounds
        depends = [vehicle.PLANT, safety.depends, _FQI_COST, rounds]
        path = self.store.path(f"objective/{name}", depends).with_suffix(".onnx")

        def learn() -> Record:
            certify.learn_objective(safety.region, _FQI_COST, rounds=rounds).save(path)
            return {}

        self.store.cached(f"objective/{name}", depends, learn, afresh=not path.exists())
        objective = certify.Objective.load(path)
        # The first call compiles, and must not be timed.
        safety.solver.minimize(safety.solver.certificate.safe_state, objective)

        def decide(state: Floats, reference: Floats) -> tuple[Floats, bool]:
            return safety.solved(safety.solver.minimize(state, objective))

        return Controller(f"{FQI}, {name}", [depends, _file_key(path)], decide=decide)

    def filtered(self) -> list[Controller]:
        found = []
        for policy in map(self.reference, POLICIES):
            found.append(replace(policy, name=f"{policy.name}, {UNFILTERED}"))
            found += [safety.applied_to(policy, name) for name, safety in self.filters.items()]
        return found

    def predictive(self) -> list[Controller]:
        from benchmarks.paper.mpc import OPTIONS, Mpc

        found = []
        guide = self.reference("safe APF").depends
        for horizon in HORIZONS:
            mpc = Mpc(horizon)
            depends = [horizon, OPTIONS, guide]
            found.append(Controller(f"MPC {horizon}", depends, None, mpc.decide, mpc.reset))
        return found

    @cached_property
    def controllers(self) -> list[Controller]:
        return [*self.filtered(), *map(self._constrained_fqi, (DIRECT, PROVED)), *self.predictive()]

    @cached_property
    def starts(self) -> Floats:
        return shared_starts(self.sizes.starts, list(self.distinct_sets.values()))

    def runs(self) -> dict[str, Runs]:
        run = partial(stored_runs, self.store, starts=self.starts, steps=self.sizes.steps)
        return {each.name: run(each) for each in self.controllers}

    def timing(self, *, afresh: bool) -> dict[str, Timing]:
        starts = self.starts[: self.sizes.timed_starts]
        steps = self.sizes.steps
        depends = [[each.depends for each in self.controllers], starts, steps]
        measure = partial(time_steps, self.controllers, starts, steps)
        return timings(self.store.cached("timing", depends, measure, afresh=afresh))
