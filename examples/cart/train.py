"""Train a stable-baselines3 agent on the cart, with the filter and without it.

pip install stable-baselines3
python examples/cart/train.py [STEPS]
"""

import sys
from collections import Counter
from pathlib import Path

import gymnasium
import numpy as np
from environment import Cart
from stable_baselines3 import PPO

import certify
from certify.gym import FilterAction


def train(env, steps):
    """Train an agent. Return the counts of steps, crashes and certified steps, and its return."""
    counts = Counter()

    def count(local, _):
        for info in local["infos"]:
            counts.update(steps=1, crashes=int(info["crashed"]))
            counts.update(certified=int(info.get("safety", {}).get("certified", False)))
        return True

    agent = PPO("MlpPolicy", env, n_steps=512, seed=0, device="cpu").learn(steps, callback=count)
    returns = [episode["r"] for episode in agent.ep_info_buffer]
    return counts, np.mean(returns[-10:])


def main(steps=10_240):
    problem = certify.load_problem(Path(__file__).with_name("cart.toml"))
    result = certify.certify(problem, rule="direct", level=0, threshold=0)
    safety = certify.SafetyFilter(result.certificate)
    for title, env in (("without", Cart()), ("with", FilterAction(Cart(), safety))):
        counts, final_return = train(gymnasium.wrappers.TimeLimit(env, 100), int(steps))
        print(
            f"{title} the filter: {counts['crashes']} crashes in {counts['steps']:,} steps, "
            f"{counts['certified']:,} certified; mean return {final_return:.0f} at the end"
        )
    return int(counts["crashes"] > 0 or counts["certified"] < counts["steps"])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
