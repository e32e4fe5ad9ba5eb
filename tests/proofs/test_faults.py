import os
import subprocess
import sys

import pytest

from tests.proofs.faults import HARMLESS, SOURCE, faults


@pytest.mark.parametrize("in_kernel", [True, False])
def test_every_deliberate_fault_is_caught_and_the_sound_prover_raises_no_alarm(in_kernel):
    run = subprocess.run(
        [sys.executable, "-m", "tests.proofs.faults"],
        cwd=SOURCE.parent,
        env=os.environ | {"NUMBA_DISABLE_JIT": str(int(in_kernel))},
        capture_output=True,
        text=True,
    )
    expected = [
        f"{'missed' if name in HARMLESS else 'caught'}: {name}" for name in faults(in_kernel)
    ]
    assert run.stdout.splitlines() == expected, run.stderr
