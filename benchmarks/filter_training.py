"""Run the stable-baselines3 example. It fails if a filtered step crashes or is not certified.

python -m benchmarks.filter_training [--quick]
"""

import argparse
import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[1] / "examples" / "cart" / "train.py"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="1,024 steps")
    steps = ["1024"] if parser.parse_args().quick else []
    sys.exit(subprocess.call([sys.executable, EXAMPLE, *steps]))
