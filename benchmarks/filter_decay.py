"""How much a `decay` smooths the input of the double integrator, at full throttle toward a wall.

python -m benchmarks.filter_decay [CERTIFICATE]
"""

import argparse
from pathlib import Path

import numpy as np

import certify
from certify.simulation import simulate

EXAMPLE = Path(__file__).parents[1] / "examples" / "double-integrator" / "certificate.sacbf"
POSITIONS = np.linspace(-0.9, 0.5, 15)  # The runs start here, at rest. The wall is at 1.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("certificate", nargs="?", type=Path, default=EXAMPLE)
    path = parser.parse_args().certificate
    starts = np.column_stack([POSITIONS, 0 * POSITIONS])
    print(
        "| decay | largest jump, median run | worst run | least distance, worst run | certified |"
    )
    print("|---" * 5 + "|")
    for decay in (None, 0.3, 0.1, 0.05):
        safety = certify.SafetyFilter.load(path, decay=decay)
        runs = simulate(safety, starts=starts, policy=lambda x: np.ones((len(x), 1))).filtered
        jumps = np.abs(np.diff(runs.inputs[..., 0])).max(axis=1)
        distances = 1 - runs.states[..., 0].max(axis=1)
        print(
            f"| {decay or 'none'} | {np.median(jumps):.2f} | {jumps.max():.2f} "
            f"| {distances.max():.4f} | {runs.certified.mean():.0%} |"
        )


if __name__ == "__main__":
    main()
