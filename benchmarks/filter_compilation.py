"""The CPU time that the first use takes to compile the prover and the filter.

python -m benchmarks.filter_compilation

The baseline is Numba's own way, which optimises every inner function and emits machine code for it.
Each way runs in a new process with an empty cache, and must give the same results, bit for bit.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import Mock

import numpy as np
from numba.core.compiler import Compiler

from proofs import jit

CERTIFICATE = Path(__file__).parents[1] / "examples" / "double-integrator" / "certificate.sacbf"
ROWS = 20_000  # The boxes that the prover bounds, and the steps that the filter takes.


def measured(work: Callable[[int], Any]) -> dict[str, Any]:
    """The time of a first small call, the least time of three large ones, and their results."""
    seconds = []
    for rows in (1, ROWS, ROWS, ROWS):
        began = time.process_time()
        results = work(rows)
        seconds.append(time.process_time() - began)
    digest = hashlib.sha256(b"".join(part.tobytes() for part in results)).hexdigest()
    return {"compiling": seconds[0], "running": min(seconds[1:]), "digest": digest}


def first_use(way: str) -> dict[str, Any]:
    if way == "numba":  # The kernels are not imported yet, so they take these settings.
        jit._INNER["pipeline_class"] = Compiler
        vars(jit)["gc"] = Mock()  # Numba's own way also leaves the garbage collector on.
    from certify import Certificate, SafetyFilter
    from proofs.taylor.bounder import Encloser

    certificate = Certificate.load(CERTIFICATE)
    box = certificate.problem.states * certificate.problem.inputs
    points = box.sample(ROWS, np.random.default_rng(0))
    encloser = Encloser([certificate.barrier.state, certificate.barrier.state_action], box.names)

    def bound(rows: int) -> Any:
        run = partial(encloser.run, premises=1, entangled=True)
        least, most, verdicts = run(points[:rows], points[:rows] + 0.01, np.empty((rows, 0)))
        return least, most, *verdicts

    def step(rows: int) -> Any:
        return SafetyFilter(certificate).step_batch(points[:rows, :2] / 2, points[:rows, 2:])

    return {"prover": measured(bound), "filter": measured(step)}


def in_new_process(way: str) -> Any:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.filter_compilation", way]
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    if len(sys.argv) > 1:
        print(json.dumps(first_use(sys.argv[1])))
        return
    baseline = in_new_process("numba")
    ours = in_new_process("sacbf")
    print("| kernel | Numba's way, s | sacbf's, s | ratio | ratio of run times | same results |")
    print("|---" * 6 + "|")
    for name, found in ours.items():
        other = baseline[name]
        print(
            f"| {name} | {other['compiling']:.1f} | {found['compiling']:.1f} "
            f"| {found['compiling'] / other['compiling']:.2f} "
            f"| {found['running'] / other['running']:.2f} "
            f"| {'yes' if found['digest'] == other['digest'] else 'NO'} |"
        )


if __name__ == "__main__":
    main()
