"""Upper confidence bounds on a probability, from independent trials.

Each bound is below the true probability in at most a share `delta` of repeated experiments.
"""

import math

from systems.errors import InputError


def hoeffding(violations: int, samples: int, delta: float) -> float:
    """The observed rate plus √(ln(1/δ) / 2N), and at most 1."""
    _require(violations, samples, delta)
    return min(1.0, violations / samples + math.sqrt(-math.log(delta) / (2 * samples)))


def clopper_pearson(violations: int, samples: int, delta: float) -> float:
    """The exact one-sided binomial bound, which is never above Hoeffding's."""
    from scipy.special import betainccinv

    _require(violations, samples, delta)
    if violations == samples:
        return 1.0
    return float(betainccinv(violations + 1, samples - violations, delta))


def samples_needed(rate: float, delta: float) -> int:
    """How many trials without a violation bring the Clopper–Pearson bound down to `rate`."""
    _require(0, 1, delta)
    if not 0 < rate < 1:
        raise InputError(f"The violation rate is {rate}. Use a number between 0 and 1.")
    return math.floor(math.log(delta) / math.log1p(-rate)) + 1


def _require(violations: int, samples: int, delta: float) -> None:
    if not 0 <= violations <= samples or samples < 1:
        raise InputError(
            f"{violations} violations in {samples} samples is no experiment. "
            "Give at least one sample, and no more violations than samples."
        )
    if not 0 < delta < 1:
        raise InputError(f"delta is {delta}. Use a number between 0 and 1.")
