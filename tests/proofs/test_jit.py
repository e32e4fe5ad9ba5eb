"""Kernels compile with any version of Numba, and their cache recovers from damaged files."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from proofs.jit import aligned_zeros, entry

SOURCE = "def triple(x):\n    return 3 * x\n"


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "one bit": flipped,
}


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """A function that runs a new copy of one kernel, and says how often that was compiled."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    path = tmp_path / "kernel.py"
    path.write_text(SOURCE)

    def run(argument=2.0, **options):
        names = {"__name__": "builtins"}
        exec(compile(SOURCE, path, "exec"), names)
        kernel = entry(names["triple"], **options)
        assert kernel(argument) == 3 * argument
        return sum(kernel.stats.cache_misses.values())

    return run


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again_and_replaced(compilations, tmp_path, suffix, damage):
    assert (compilations(), compilations()) == (1, 0)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    recompiled = compilations()
    assert recompiled == 1 or (suffix, damage) == ("nbi", "one bit")  # That bit may not matter.
    assert compilations() == 0


def test_the_code_of_another_kernel_is_not_loaded(compilations, tmp_path):
    assert (compilations(2), compilations(2.5)) == (1, 1)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert compilations(2.5) == 1


@pytest.mark.parametrize("count", [1, 8, 1001])
def test_aligned_zeros_start_on_a_cache_line(count):
    array = aligned_zeros(count)
    assert array.ctypes.data % 64 == 0
    np.testing.assert_array_equal(array, np.zeros(count))


def test_compiling_is_announced_and_loading_is_not(compilations, caplog):
    assert (compilations(announced_as="a kernel"), compilations(announced_as="a kernel")) == (1, 0)
    assert ["Compiling a kernel" in message for message in caplog.messages] == [True]
    assert gc.isenabled()


UNFAMILIAR = """
import sys
import numba

numba.version_info = numba.version_info._replace(short=(0, 999))
sys.modules["proofs.numba_internals"] = None  # Importing it fails, as it may with that version.
from proofs import jit

@jit.inner
def residue(x):
    return (x + 1e16) - 1e16

@jit.inlined
def unfused(x):
    return x * x - 1.0

def three(x):
    return residue(0.5 * x), unfused(x), x / (x - x)

print(*jit.typed(jit.lean_entry(three, announced_as="a kernel"), 1.0)(1 + 2.0**-30))
"""


def test_an_unfamiliar_numba_compiles_strict_arithmetic_without_its_private_classes(tmp_path):
    script = tmp_path / "kernel.py"
    script.write_text(UNFAMILIAR)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    for is_first in (True, False):
        run = subprocess.run(
            [sys.executable, script], env=environment, capture_output=True, text=True, check=True
        )
        assert [float(value) for value in run.stdout.split()] == [0.0, 2.0**-29, np.inf]
        assert ("Compiling a kernel" in run.stderr) == is_first
