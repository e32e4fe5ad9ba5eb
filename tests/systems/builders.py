"""What the tests of `systems` share."""

import random
import tomllib
from contextlib import suppress

import numpy as np

from systems.errors import InputError
from systems.problems.builder import build_problem
from systems.problems.schema import read_document

CART = """
[states]
p = [-1.5, 1.5]
v = [-2.5, 2.5]
[inputs]
a = [-1, 1]
[constraints]
safe = ["abs(p) <= 1"]
"""


def problem_of(text=CART, **networks):
    return build_problem(read_document(tomllib.loads(text)), networks, "test.toml")


def named_problem(states, inputs):
    document = {
        "states": {name: [-10, 10] for name in states},
        "inputs": {name: [-10, 10] for name in inputs},
        "constraints": {"safe": [f"{states[0]} <= 1"]},
    }
    return build_problem(read_document(document), {}, "test.toml")


def cart_step(x, u):
    return np.stack([x[..., 0] + 0.1 * x[..., 1], x[..., 1] + 0.1 * u[..., 0]], axis=-1)


def cart_runs(episodes, steps, seed=0):
    """States [episodes, steps + 1, 2] and inputs [episodes, steps, 1]."""
    rng = np.random.default_rng(seed)
    inputs = rng.uniform(-1, 1, (episodes, steps, 1))
    states = [rng.uniform(-0.3, 0.3, (episodes, 2))]
    for step in range(steps):
        states.append(cart_step(states[-1], inputs[:, step]))
    return np.stack(states, axis=1), inputs


def mutated(content, rng, pieces=()):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, kind = rng.randrange(len(data) + 1), rng.randrange(6)
        if kind == 0:
            del data[at : at + rng.choice([1, 4, 50])]
        elif kind == 1:
            data[at:at] = data[rng.randrange(len(data) + 1) :][:12]
        elif kind < 4 and pieces:
            data[at : at + rng.randrange(3)] = rng.choice(pieces).encode()
        else:
            data[at : at + 1] = bytes([rng.choice([0, 1, 2, 127, 255, rng.randrange(256)])])
    return bytes(data)


def fuzz(path, read, rounds, pieces=()):
    """Damage a file in many ways. It must load or raise InputError, and often the latter."""
    content, rng, loaded = path.read_bytes(), random.Random(0), 0
    read(path)
    for _ in range(rounds):
        path.write_bytes(mutated(content, rng, pieces))
        with suppress(InputError):
            read(path)
            loaded += 1
    assert loaded < rounds
