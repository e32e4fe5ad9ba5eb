"""The stages that assess the paper's training: two readings of its loss, and a sweep of β."""

from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from benchmarks.paper import audit, recipe, vehicle
from benchmarks.paper.recipe import Reading
from benchmarks.paper.sizes import Sizes
from benchmarks.paper.store import Record, Store, digest
from learners.methods.paper_baseline import BETA, ExpertSamples


@dataclass(frozen=True)
class Audited:
    reading: Reading
    networks: Record
    sampled: Record  # From `audit.on_samples`.
    bracket: Record  # From `audit.bracket`.
    at_sampled: Record  # The verdict at the ε of the training samples.
    searched: Record  # The verdict over every ε.


@dataclass(frozen=True)
class Sweep:
    store: Store
    sizes: Sizes

    @cached_property
    def _training(self) -> ExpertSamples:
        return recipe.rollouts(self.sizes.rollouts, np.random.default_rng(0))

    @cached_property
    def _fresh(self) -> ExpertSamples:
        return recipe.rollouts(self.sizes.rollouts, np.random.default_rng(1))

    def audited(self, reading: Reading) -> Audited:
        recall = self.store.recall
        beta = reading.beta
        boxes = self.sizes.boxes
        data = [vehicle.PLANT, vehicle.behaviour(recipe.EXPERT.outputs), self.sizes.rollouts]
        networks = recall(
            "recipe/networks",
            [data, asdict(reading)],
            lambda: recipe.train(self._training, reading),
        )
        key = [data, digest(networks), beta]
        problem = recipe.with_barrier(networks, beta)
        sampled = recall(
            "recipe/samples",
            key,
            lambda: audit.on_samples(networks, beta, self._training, self._fresh),
        )
        epsilon = float(sampled["epsilon"])
        key = [key, boxes]
        return Audited(
            reading,
            networks,
            sampled,
            recall("recipe/bracket", key, lambda: audit.bracket(problem, beta, boxes)),
            recall(
                "recipe/verdict", [key, epsilon], lambda: audit.verdict(problem, epsilon, boxes)
            ),
            recall("recipe/verdict", [key, None], lambda: audit.verdict(problem, None, boxes)),
        )

    def all(self) -> list[Audited]:
        """The literal loss at the paper's β, and then the tied one at every β."""
        tied = [Reading(beta, tied=True) for beta in sorted({BETA, *self.sizes.betas})]
        return [self.audited(each) for each in (Reading(BETA, tied=False), *tied)]
