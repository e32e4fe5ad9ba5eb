"""Small plants whose maximal invariant sets are known in closed form."""

import numpy as np

from learners.preparation import prepare
from learners.registry import learning_options
from learners.scaled_problem import scale_problem
from systems.problems.builder import build_problem
from systems.problems.schema import read_document
from systems.progress import silent

# x⁺ = 1.5x + u with −1 ≤ u ≤ 2 can be held exactly on [−4, 2].
UNSTABLE = {
    "states": {"x": [-10, 10]},
    "inputs": {"u": [-1, 2]},
    "dynamics": {"x": "1.5*x + u"},
    "constraints": {"safe": ["abs(x) <= 8"]},
    "learning": {"expert": {"u": "-1.5*x"}, "cbf": "(x + 1)**2/4 - 1"},
}

# The input changes a pump's flow at once, and the tank's level only through that flow.
PUMPED_TANK = {
    "states": {"level": [-1.5, 1.5], "flow": [-0.5, 1.5]},
    "inputs": {"u": [-3, 3]},
    "dynamics": {"level": "level + 0.2*(flow - 0.5)", "flow": "flow + 0.1*u"},
    "constraints": {"safe": ["abs(level) <= 1", "0 <= flow <= 1"]},
    "learning": None,
}


def problem_of(**tables):
    """The unstable plant, with these tables in place of its own. None removes one."""
    merged = {name: table for name, table in (UNSTABLE | tables).items() if table is not None}
    return build_problem(read_document(merged), {}, "test")


def training_of(problem, plant=None, path=None, resume=False, **options):
    return prepare(problem, plant, learning_options(options), path, silent, resume=resume)


def scaled_problem_of(problem, plant=None, **options):
    return scale_problem(training_of(problem, plant, **options), np.random.default_rng(0))


def ends_of(contains):
    """The least and the greatest x in [−10, 10] that `holds`, which must hold between them."""
    line = np.linspace(-10, 10, 4001)
    inside = np.flatnonzero(contains(line[:, None]))
    assert len(inside) == inside[-1] - inside[0] + 1
    return line[inside[0]], line[inside[-1]]
