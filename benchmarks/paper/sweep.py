"""The stages that assess the paper's training: two variants of its loss, and a sweep of β."""

from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from benchmarks.paper import audit, expert_guided, vehicle
from benchmarks.paper.expert_guided import LossVariant
from benchmarks.paper.sizes import Sizes
from benchmarks.paper.store import Record, Store, digest
from learners.methods.paper_baseline import BETA, ExpertSamples


@dataclass(frozen=True)
class Audited:
    loss: LossVariant
    networks: Record
    sampled: Record  # From `audit.on_samples`.
    bounds: Record  # From `audit.epsilon_bounds`.
    at_sampled: Record  # The verdict at the ε of the training samples.
    searched: Record  # The verdict over every ε.


@dataclass(frozen=True)
class Sweep:
    store: Store
    sizes: Sizes

    @cached_property
    def _training(self) -> ExpertSamples:
        return expert_guided.rollouts(self.sizes.rollouts, np.random.default_rng(0))

    @cached_property
    def _fresh(self) -> ExpertSamples:
        return expert_guided.rollouts(self.sizes.rollouts, np.random.default_rng(1))

    def audited(self, loss: LossVariant) -> Audited:
        cached = self.store.cached
        beta = loss.beta
        boxes = self.sizes.boxes
        data = [vehicle.PLANT, vehicle.behaviour(expert_guided.EXPERT.outputs), self.sizes.rollouts]
        networks = cached(
            "expert-guided/networks",
            [data, asdict(loss)],
            lambda: expert_guided.train(self._training, loss),
        )
        key = [data, digest(networks), beta]
        problem = expert_guided.with_barrier(networks, beta)
        sampled = cached(
            "expert-guided/samples",
            key,
            lambda: audit.on_samples(networks, beta, self._training, self._fresh),
        )
        epsilon = float(sampled["epsilon"])
        key = [key, boxes]
        return Audited(
            loss,
            networks,
            sampled,
            cached("expert-guided/bounds", key, lambda: audit.epsilon_bounds(problem, beta, boxes)),
            cached(
                "expert-guided/verdict",
                [key, epsilon],
                lambda: audit.verdict(problem, epsilon, boxes),
            ),
            cached(
                "expert-guided/verdict", [key, None], lambda: audit.verdict(problem, None, boxes)
            ),
        )

    def all(self) -> list[Audited]:
        """Assess the literal loss at the paper's β, and then the tied loss at every β."""
        tied = [LossVariant(beta, tied=True) for beta in sorted({BETA, *self.sizes.betas})]
        return [self.audited(each) for each in (LossVariant(BETA, tied=False), *tied)]
