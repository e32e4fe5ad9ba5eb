import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("systems", "proofs", "learners", "certify")


def python(code, cwd, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


def test_help_loads_no_heavy_library(tmp_path):
    code = "import sys, certify.cli; certify.cli.main(['--help']); print(*sys.modules)"
    words = set(python(code, tmp_path).stdout.split())
    assert {"certify", "check", "run"} <= words
    assert not words & {"numpy", "numba", "torch", "pydantic", "scipy", "matplotlib"}


@pytest.mark.parametrize("package", ["certify", "proofs"])
def test_a_users_own_systems_file_is_named(tmp_path, package):
    (tmp_path / "systems.py").write_text("")
    assert "systems.py hides sacbf's own" in python(f"import {package}", tmp_path).stderr


def test_every_data_file_is_shipped():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    patterns = settings["tool"]["setuptools"]["package-data"]["*"]
    files = [path for name in PACKAGES for path in (ROOT / name).rglob("*") if path.is_file()]
    data = [path for path in files if path.suffix != ".py" and "__pycache__" not in path.parts]
    assert sum(path.name == "py.typed" for path in data) == len(PACKAGES)
    assert [path for path in data if not any(map(path.match, patterns))] == []


@pytest.mark.parametrize("has_user_cache", [True, False])
def test_kernels_run_from_a_folder_that_cannot_hold_their_cache(tmp_path, has_user_cache):
    """A file in the place of a cache folder stops even root from writing there."""
    (tmp_path / "__pycache__").write_text("")
    (tmp_path / "kernel.py").write_text("from proofs.jit import entry\n@entry\ndef one(): return 1")
    cache = tmp_path / ("cache" if has_user_cache else "__pycache__")
    code = "import kernel; print(kernel.one(), sum(kernel.one.stats.cache_hits.values()))"
    places = {"XDG_CACHE_HOME": str(cache), "HOME": str(cache), "NUMBA_CACHE_DIR": ""}
    runs = [python(code, tmp_path, **places).stdout.split() for _ in range(1 + has_user_cache)]
    assert runs == [["1", "0"], ["1", "1"]][: 1 + has_user_cache]
