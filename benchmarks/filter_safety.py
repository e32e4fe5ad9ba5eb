"""A million closed-loop steps and more, under hostile references, with proved certificates.

python -m benchmarks.filter_safety [--quick]
"""

import argparse
import itertools
import sys
from collections import Counter
from pathlib import Path

import certify
from certify.simulation import simulate

EXAMPLES = Path(__file__).parents[1] / "examples"
POLICIES = ("bang-bang", "out-of-range", "boundary", "reckless")
STEPS = 500  # The number of steps in one run.


def proved_example(name: str) -> certify.Certificate:
    """An example's certificate, proved in this run: checked if it is stored, or else made."""
    if (stored := EXAMPLES / name / "certificate.sacbf").exists():
        result = certify.check(stored)
    else:
        problem = certify.load_problem(EXAMPLES / name / f"{name}.toml")
        result = certify.certify(problem, rule="direct", level=0, threshold=0, max_boxes=2_000_000)
    if result.status != "proved":
        sys.exit(f"{name} is {result.status}: {result.message}")
    return result.certificate


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the steps")
    runs = 2 if parser.parse_args().quick else 100
    columns = ("steps", "corrected", "fallback", "uncertified", "violations", "runs", "unfiltered")
    print(f"| plant | disturbance | {' | '.join(columns)} crashes |\n" + "|---" * 9 + "|")
    total: Counter[str] = Counter()
    seeds = itertools.count()
    for name in ("cart", "rover", "double-integrator"):
        certificate = proved_example(name)
        safety = certify.SafetyFilter(certificate)
        disturbed = certificate.problem.disturbance.width.any()
        for disturbance in ("none", "random", "extreme") if disturbed else ("none",):
            found: Counter[str] = Counter()
            for policy in POLICIES:
                options = {"policy": policy, "disturbance": disturbance, "seed": next(seeds)}
                comparison = simulate(safety, starts=runs, steps=STEPS, **options)
                filtered = comparison.filtered
                found.update(
                    filtered.counts(),
                    steps=int(filtered.lengths.sum()),
                    uncertified=int((~filtered.certified[filtered.taken]).sum()),
                    violations=int(filtered.violated.sum()),
                    runs=runs,
                    unfiltered=int(comparison.unfiltered.violated.sum()),
                )
            total.update(found)
            cells = " | ".join(f"{found[key]:,}" for key in columns)
            print(f"| {name} | {disturbance} | {cells} |", flush=True)
    print(f"| all | | {' | '.join(f'{total[key]:,}' for key in columns)} |")
    return int(total["violations"] + total["uncertified"] > 0)


if __name__ == "__main__":
    sys.exit(main())
