"""Whether the vehicle's reference policies still arrive through a filter, and how it comes to rest.

python -m benchmarks.filter_progress [CERTIFICATE] [--store FOLDER]

It takes the DDPG agents from the store of `make paper`, and trains them if they are not there.
"""

import argparse
from pathlib import Path

import numpy as np

import certify
from benchmarks.paper import vehicle
from benchmarks.paper.policies import Policy
from benchmarks.paper.runs import shared_starts
from benchmarks.paper.sizes import FULL
from benchmarks.paper.store import Store
from benchmarks.paper.study import POLICIES, Study, proved_filter
from systems.arrays import Floats

EXAMPLE = Path(__file__).parents[1] / "examples" / "vehicle" / "certificate.sacbf"
STARTS = 500  # They are uniform in the safe set.


def drive(policy: Policy, starts: Floats, safety: certify.SafetyFilter | None) -> Floats:
    """Return the states [time, run, state]. Every step through the filter must be certified."""
    paths = [starts]
    for _ in range(FULL.steps):
        inputs = policy(paths[-1])
        if safety:
            decisions = safety.step_batch(paths[-1], inputs)
            assert decisions.certified.all()
            inputs = decisions.input
        paths.append(vehicle.step(paths[-1], inputs))
    return np.array(paths)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("certificate", nargs="?", type=Path, default=EXAMPLE)
    parser.add_argument("--store", type=Path, default=Path("out/paper"))
    arguments = parser.parse_args()
    study = Study(Store(arguments.store), FULL, proved_filter(arguments.certificate))
    safety = study.proved.region
    starts = shared_starts(STARTS, [safety.contains])
    print("| reference | arrive alone | of those, filtered | safe | median last speed |")
    print("|---" * 5 + "|")
    for name in POLICIES:
        policy = study.reference(name).reference
        assert policy is not None
        alone = vehicle.at_target(drive(policy, starts, None)).any(axis=0)
        paths = drive(policy, starts, safety)
        kept = vehicle.at_target(paths).any(axis=0)[alone]
        safe = (vehicle.excess(paths) <= 0).all(axis=(0, 2))
        print(
            f"| {name} | {alone.sum()} | {kept.sum()} | {safe.mean():.1%} "
            f"| {np.median(paths[-1, :, 2]):.2g} |"
        )


if __name__ == "__main__":
    main()
