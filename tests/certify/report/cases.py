"""Small problems of every shape that a report must cope with, and their results."""

import tomllib
from dataclasses import replace
from functools import cache

import certify
from certify.theory.thresholds import theorem_terms
from systems.problems.builder import build_problem
from systems.problems.schema import read_document

HOSTILE = (
    '</title></style><script>alert(1)</script><img src=x onerror="alert(2)"> '
    "$\\frac$ | *a* [b](c) `d` &amp; {{ 7*7 }} ]]> \x01\u202e\n# e"
)
HOSTILE_AS_SHOWN = HOSTILE.replace("\x01\u202e\n", "\\x01\\u202e ")

# S is |x| <= 0.8 + 4ε. So `contained` fails beyond ε = 0.05, and the ripple needs ε >= 0.01.
LINE = """
name = "line"
states = { x = [-1.5, 1.5] }
inputs = { u = [-1, 1] }
dynamics = { x = "1.1*x + u" }
constraints = { safe = ["abs(x) <= 1"] }
[barrier]
state = "abs(x) - 0.8"
state_action = "abs(1.1*x + u) - 0.8 + 0.01*cos(4*x + 2*u)"
beta = 0.5
expert = { u = "-0.9*x" }
"""

# S is the disc of radius √(0.5 + 4ε) around the origin.
DISC = """
name = "disc"
states = { east = [-2, 2], north = [-1.5, 1.5] }
inputs = { push = [-0.3, 0.3] }
dynamics = { east = "0.5*east + 2*push", north = "0.5*north" }
disturbance = { north = [-0.002, 0.002] }
constraints = { safe = ["abs(east) <= 0.9", "abs(north) <= 1.2"] }
[barrier]
state = "east**2 + north**2 - 0.5"
state_action = "(0.5*east + 2*push)**2 + (0.5*north)**2 - 0.5 + 0.01*sin(3*east)"
beta = 0.5
actions = [[0]]
"""


def problem(text, networks=None, **tables):
    return build_problem(read_document(tomllib.loads(text) | tables), networks or {}, "plant.toml")


def cube(states, inputs=1, size=0.8, /, **tables):
    """S is the cube of half-width `size`, under the direct rule with level 0 and κ = 0."""
    names, pushes = [f"x{i}" for i in range(states)], [f"u{i}" for i in range(inputs)]
    steps = {name: f"0.5*{name}" for name in names} | {"x0": f"0.5*x0 + {' + '.join(pushes)}"}

    def largest(terms):
        return f"max(0, {', '.join(f'abs({term})' for term in terms)})"

    parts = {
        "name": "cube",
        "states": {name: [-1.5, 1.5] for name in names},
        "inputs": {name: [-1, 1] for name in pushes},
        "dynamics": steps,
        "constraints": {"safe": [f"abs({name}) <= 1" for name in names]},
        "barrier": {
            "state": f"{largest(names)} - {size}",
            "state_action": f"{largest(steps.values())} - {0.75 * size}",
            "actions": [[0] * inputs],
        },
    }
    return problem("", **(parts | tables))


def directly(plant, max_boxes=20_000):
    terms = {"rule": "direct", "level": 0, "threshold": 0}
    return certify.certify(plant, max_boxes=max_boxes, workers=1, **terms)


def disc_step(state, action):
    return state * 0.5 + action * [2, 0]


disc_step.vectorised = True


@cache
def proved():
    return certify.certify(problem(DISC), epsilon=0.03, workers=1)


@cache
def refuted():
    return certify.certify(problem(DISC), epsilon=0.005, workers=1)


@cache
def unknown():
    """The added term is zero, but bounds need very small boxes to see that."""
    zero = "sin(900*east*north)**2 + cos(900*east*north)**2 - 1"
    plant = problem(DISC.replace('"0.5*north"', f'"0.5*north + {zero}"'))
    return certify.certify(plant, epsilon=0.03, max_boxes=3000, workers=1)


@cache
def statistical():
    return certify.certify(problem(DISC), epsilon=0.03, plant=disc_step, samples=2000, workers=1)


@cache
def line():
    return certify.certify(problem(LINE), workers=1)


@cache
def sliced():
    return directly(cube(3, name=HOSTILE))


def forged():
    """A certificate that says `proved` of a set that breaks the constraints."""
    return replace(proved().certificate, terms=theorem_terms("theorem2", 0.5, 0.2))
