"""How large each part of the study is."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Sizes:
    starts: int
    steps: int
    timed_starts: int
    unsafe_updates: int  # The number of gradient updates of DDPG.
    safe_updates: int
    samples: int  # Uniform transitions, for the 3DSF and the indirect filter.
    objective_rounds: int  # The number of rounds of constrained FQI.
    rollouts: int  # The number of rollouts of the expert.
    betas: tuple[float, ...]  # The values of β at which the paper's training is assessed.
    boxes: int  # The most boxes in one attempt to prove the paper's networks.


FULL = Sizes(
    starts=141,
    steps=1000,
    timed_starts=10,
    unsafe_updates=20_000,
    safe_updates=50_000,
    samples=1_000_000,
    objective_rounds=200,
    rollouts=10_000,
    betas=(0, 0.2, 0.4, 0.6, 0.8),
    boxes=200_000,
)
QUICK = Sizes(
    starts=4,
    steps=150,
    timed_starts=1,
    unsafe_updates=1000,
    safe_updates=1000,
    samples=25_000,
    objective_rounds=5,
    rollouts=200,
    betas=(),
    boxes=1000,
)
