"""`sacbf run` by plant and learner: verdict, ε, share of the maximal invariant set, and time.

    python -m benchmarks.learning [--quick] [plants] [learners] [direct] [controller]

Times are CPU seconds of one process with one prover thread, so other load hardly changes them.
"""

import argparse
import resource
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import certify
from benchmarks.invariant_sets import maximal_fraction
from benchmarks.viable_states import viable_fraction
from certify.simulation import simulate
from systems.arrays import Floats
from systems.problems.builder import build_problem

_FOLDER = Path(__file__).parent
_BUILT_IN = ("double-integrator", "pendulum", "cruise-control", "cartpole")
PLANTS = {name: name for name in _BUILT_IN} | {
    path.stem: str(path) for path in sorted((_FOLDER / "plants").glob("*.toml"))
}
# The plants whose maximal set is estimated from trajectories: their steps, and their number.
_TRAJECTORIES = {
    "cartpole": (150, 512),
    "oscillating-masses": (60, 2500),
    "two-link-arm": (80, 512),
}
LEARNERS: list[dict[str, Any]] = [
    {"learner": "expert"},
    {"learner": "td"},
    {"learner": "td", "discount": 0.999},
    {"learner": "fqi", "discount": 0.999},
    {"learner": "supervised"},
    {"learner": "linear"},
    {"learner": "linear", "features": "polynomial"},
    *({"learner": name, "preset": "paper"} for name in ("expert", "td", "fqi", "supervised")),
]
# The runs with no model in Q: each plant, with its learners.
DIRECT = {
    **dict.fromkeys(_BUILT_IN[:3], ("fqi", "expert", "td", "supervised")),
    **dict.fromkeys(("hot-tank", "crank", "jerk"), ("fqi",)),
}
# An ellipse that is a CBF, for each built-in plant that has none of its own.
_CBFS = {
    "pendulum": "8*angle**2 + 2*(rate + 2*angle)**2 - 1",
    "cruise-control": "((gap - 60)/20)**2 + ((speed - 14 - 0.1*(gap - 60))/5)**2 - 1",
}
_HEAD = (
    "| plant | options | seed | verdict | rule | ε | safe fraction | of maximal | boxes | seconds |"
)


@cache
def _maximal(plant: str) -> float:
    problem = certify.load_problem(PLANTS[plant])
    if plant in _TRAJECTORIES:
        return viable_fraction(problem, *_TRAJECTORIES[plant]).fraction
    return maximal_fraction(problem)


def _with_cbf(problem: certify.Problem, cbf: str) -> certify.Problem:
    learning = problem.document.learning.model_copy(update={"cbf": cbf})
    document = problem.document.model_copy(update={"learning": learning})
    return build_problem(document, {}, problem.source)


def _epsilon(result: certify.Result) -> str:
    """The proved ε. With no model in Q, also its lower bound and what sampling alone gives."""
    if result.certificate is None or result.epsilon is None:
        return ""
    if (sampled := result.sampled_epsilon) is None:
        return f"{result.epsilon:.2g}"
    return (
        f"{result.epsilon_lower:.3g} to {result.epsilon:.3g}; samples give {sampled.epsilon:.3g}, "
        f"with Hoeffding's rate {sampled.hoeffding:.2g}"
    )


def measure(plant: str, seed: int, **options: Any) -> None:
    problem = certify.load_problem(PLANTS[plant])
    if options.get("learner") == "supervised" and plant in _CBFS:
        problem = _with_cbf(problem, _CBFS[plant])
    began = time.process_time()
    result = certify.run(problem, seed=seed, workers=1, **options)
    seconds = time.process_time() - began
    size = result.safe_fraction or 0.0
    proved = result.certificate is not None
    cells = [
        plant,
        " ".join(f"--{name} {value}" for name, value in options.items()),
        seed,
        result.status if proved else f"{result.status}: {result.failed}",
        result.terms.rule if result.terms else "",
        _epsilon(result),
        f"{size:.3f}" if proved else "",
        f"{size / _maximal(plant):.1%}" if proved else "",
        f"{sum(finding.boxes for finding in result.findings):,}",
        f"{seconds:.0f}",
    ]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compare_controllers(starts: int, steps: int = 100) -> None:
    """Constrained FQI against a filtered input of 0, on the example's certificate."""
    safety = certify.SafetyFilter.load(
        _FOLDER.parent / "examples/double-integrator/certificate.sacbf"
    )
    began = time.process_time()
    objective = certify.learn_objective(safety, "p**2 + 0.1*a**2")
    print(f"\nThe objective took {time.process_time() - began:.0f} s to learn.")

    def controller(states: Floats) -> Floats:
        return np.array([safety.minimize(state, objective).input for state in states])

    policies = {"filtered a = 0": lambda x: np.zeros((len(x), 1)), "constrained FQI": controller}
    for name, policy in policies.items():
        runs = simulate(safety, policy=policy, starts=starts, steps=steps).filtered
        costs = runs.states[:, :-1, 0] ** 2 + 0.1 * runs.inputs[:, :, 0] ** 2
        print(f"{name}: mean cost {costs.sum(axis=1).mean():.2f}, {runs.violated.sum()} violations")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["plants", "learners", "direct", "controller"])
    parser.add_argument("--quick", action="store_true", help="one plant, one seed, little effort")
    parser.add_argument("--plant", action="append", choices=PLANTS, help="only this plant")
    parser.add_argument("--seed", action="append", type=int, help="only this seed")
    parser.add_argument("--model", default="equations", help="what Q holds, for the plants")
    parser.add_argument("--learner", action="append", help="only this learner, for direct")
    given = parser.parse_args()
    print(_HEAD, "|---" * 10 + "|", sep="\n")
    if given.quick:
        measure("double-integrator", 0, effort=0.3)
        compare_controllers(3)
        return
    for plant in (given.plant or PLANTS) if "plants" in given.parts else ():
        for seed in given.seed or range(5 if plant == "double-integrator" else 3):
            measure(plant, seed, model=given.model)
    if "learners" in given.parts:
        for plant in given.plant or ["double-integrator", "pendulum", "cruise-control"]:
            every = plant == "double-integrator"
            for options in LEARNERS if every else [LEARNERS[0], LEARNERS[1], LEARNERS[5]]:
                measure(plant, 0, model="learned", **options)
    for plant in (given.plant or DIRECT) if "direct" in given.parts else ():
        for learner in given.learner or DIRECT.get(plant, ["fqi"]):
            for seed in given.seed or [0]:
                measure(plant, seed, model="none", learner=learner)
    if "controller" in given.parts:
        compare_controllers(50)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:.0f} MiB")


if __name__ == "__main__":
    main()
