"""How much a second thread speeds up training, as a ratio of wall times. Run it on idle cores.

    python -m benchmarks.training_threads

It times steps of set growth on the cart-pole, and Levenberg–Marquardt steps of the size that a
plant of three states takes. It also confirms that both threads leave the weights as one does.
"""

import time
from collections.abc import Callable

import numpy as np

import certify
from learners.core.options import LearningOptions, hyperparameters_for
from learners.core.threads import one_thread
from learners.methods.set_growth.ellipsoid import largest_ellipsoid
from learners.methods.set_growth.optimiser import Phase, VolumeOptimiser
from learners.methods.set_growth.trainer import SetGrowthTrainer
from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Float32Array, Mlp
from learners.nn.normalisation import Normalisation
from learners.preparation import prepare
from learners.scaled_problem import scale_problem
from systems.progress import silent

_GROWTH_STEPS = 50
_FIT_STEPS = 30
_REPEATS = 3  # The shortest of this many times counts.


def growth() -> Callable[[], Float32Array]:
    training = prepare(certify.load_problem("cartpole"), None, LearningOptions(), None, silent)
    scaled = scale_problem(training, np.random.default_rng(0))
    ellipsoid = largest_ellipsoid(scaled)
    assert ellipsoid is not None
    trainer = SetGrowthTrainer.from_ellipsoid(training, scaled, ellipsoid)

    def train() -> Float32Array:
        rng = np.random.default_rng(0)
        optimiser = VolumeOptimiser(scaled, trainer.net, trainer.samples, rng, pace=1.0)
        optimiser.run(Phase(_GROWTH_STEPS, trainer.start, trainer.start), lambda share: None)
        return optimiser.net.weights

    return train


def fit() -> Callable[[], Float32Array]:
    sizes = hyperparameters_for(3)
    rng = np.random.default_rng(0)
    net = Mlp.random(Normalisation(np.zeros(3), np.eye(3)), sizes.hidden, rng)
    points = rng.uniform(-1, 1, (sizes.batch_size, 3))

    def train() -> Float32Array:
        optimiser = LevenbergMarquardt(net)
        for _ in range(_FIT_STEPS):
            optimiser.step(points, np.abs(points).max(axis=1))
        return optimiser.net.weights

    return train


def main() -> None:
    print("| Training | Seconds, one thread | Seconds, two | Ratio | Equal weights |")
    print("|---|---|---|---|---|")
    for name, train in (("Set growth", growth()), ("Levenberg–Marquardt", fit())):
        seconds = {1: np.inf, 2: np.inf}
        weights = {}
        for workers in [*seconds] * _REPEATS:
            with one_thread(workers):
                began = time.perf_counter()
                weights[workers] = train()
                seconds[workers] = min(seconds[workers], time.perf_counter() - began)
        times = f"{seconds[1]:.2f} | {seconds[2]:.2f} | {seconds[1] / seconds[2]:.2f}"
        print(f"| {name} | {times} | {'yes' if np.array_equal(*weights.values()) else 'NO'} |")


if __name__ == "__main__":
    main()
