"""What a model's residuals say of the noise, and a box that should hold future residuals."""

import numpy as np

from learners.identification.noisy.steps import LoggedSteps, robust_deviation
from learners.nn.normalisation import reciprocal
from systems.arrays import Floats, Ints
from systems.problems.schema import Noise

# A log is noisy if its noise exceeds this share of a typical step. Less fits within the margin that
# every learner keeps, which is about 1% of a step.
_NOISY_SHARE = 0.002
# What neighbouring rows cannot explain counts as noise only if it is this share of the residual.
# Otherwise it is the remainder of a poor fit to a plant that has none.
_LEAST_RANDOM_SHARE = 0.3
# The fewest pairs of consecutive steps from which sensor and process noise are told apart.
_FEWEST_PAIRS = 200
# Residuals two steps apart are uncorrelated if both noises are white. This much is allowed, plus
# three standard errors.
_MOST_CORRELATION = 0.05
# The tail of the residual is estimated from this many of the largest, one from each episode.
_TAIL = 20
# The box is set so that, on average, this many held-out episodes pass each of its faces.
_EXPECTED_EXCESSES = 0.2


def is_noisy(steps: LoggedSteps, residuals: Floats) -> bool:
    """Whether the next reading varies at random, by enough to matter, at one state and input."""
    points = steps.normalisation(steps.pairs.shape[1]).embedding(steps.pairs)
    noise = robust_deviation(steps.unexplained(points, residuals)[1])
    noise[noise < _LEAST_RANDOM_SHARE * robust_deviation(residuals)] = 0
    scale = reciprocal(np.ptp(steps.states, axis=0))
    step = np.sqrt(np.mean(np.sum((steps.moves * scale) ** 2, axis=1)))
    return bool(np.linalg.norm(noise * scale) > _NOISY_SHARE * step)


def estimate_noise(steps: LoggedSteps, residuals: Floats, slopes: Floats) -> list[Noise]:
    """Estimate each state's noise. `slopes` is A = ∂g/∂y at each row, as [rows, states, states].

    With the sensor error e and the process noise w, the residual is r = e⁺ − A·e + w. Two
    consecutive residuals share one e, so if both noises are white, E[r⁺·rᵀ] = −A·cov(e). That gives
    the sensor's variance, and the rest of the residual's is the process's.
    """
    deviations = residuals.std(axis=0)
    scale = reciprocal(deviations)
    scaled = (residuals - residuals.mean(axis=0)) * scale
    rows = steps.continued
    if not _seems_white(scaled, rows):
        return [Noise(residual=_two_digits(each)) for each in deviations]
    slopes = slopes * scale[:, None] * deviations
    products = np.einsum("kij,ki,kj->j", slopes[rows + 1], scaled[rows + 1], scaled[rows])
    precision = reciprocal(np.sum(slopes[rows + 1] ** 2, axis=(0, 1)))
    sensor = np.clip(-products * precision, 0, 1)
    in_residual = np.eye(len(sensor)) + np.mean(slopes**2, axis=0)
    process = 1 - in_residual @ sensor
    # A variance within about two standard errors of 0 is given as 0.
    sensor[sensor < 2 * np.sqrt(precision)] = 0
    process[process < np.sqrt(in_residual**2 @ precision)] = 0
    estimates = deviations * np.sqrt([np.ones(len(sensor)), sensor, process])
    return [
        Noise(residual=_two_digits(whole), sensor=_two_digits(read), process=_two_digits(moved))
        for whole, read, moved in estimates.T
    ]


def _seems_white(scaled: Floats, continued: Ints) -> bool:
    """Whether there are enough consecutive steps, and the residuals forget one another in two."""
    rows = continued[np.isin(continued + 1, continued)]
    if len(rows) < _FEWEST_PAIRS:
        return False
    correlations = np.mean(scaled[rows] * scaled[rows + 2], axis=0)
    return bool(np.abs(correlations).max() <= _MOST_CORRELATION + 3 / np.sqrt(len(rows)))


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def upper_ends(units: Ints, residuals: Floats, ignored: int) -> Floats:
    """For each column, a value that few new episodes should exceed.

    It is at least the largest residual, but for those of the `ignored` worst episodes. A tail that
    is still falling off is extended as an exponential one, from the mean excess over a high
    threshold (Davison and Smith, 1990). Bounded noise therefore gets little more than its bound.
    This only proposes the box: the held-out episodes test it.
    """
    peaks = np.full((units.max() + 1, residuals.shape[1]), -np.inf)
    np.maximum.at(peaks, units, residuals)
    peaks = -np.sort(-peaks, axis=0)[ignored:]
    count = min(_TAIL, len(peaks) // 4)
    if not count:
        return np.asarray(np.maximum(peaks[0], 0))
    excesses = peaks[:count] - peaks[count]
    # The median keeps one outlier from stretching the tail as well as setting its end.
    spread = np.minimum(excesses.mean(axis=0), 2 * np.median(excesses, axis=0))
    extended = peaks[count] + spread * np.log(count / _EXPECTED_EXCESSES)
    return np.asarray(np.maximum(np.maximum(peaks[0], extended), 0))
