import json
import os
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

import certify
from certify.cli import main

ROOT = Path(__file__).parents[1]
PACKAGES = ("systems", "proofs", "learners", "certify")


def python(code, cwd, **environment):
    command = [sys.executable, "-c", code]
    environment = os.environ | environment
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


def test_help_loads_no_heavy_library(tmp_path):
    code = "import sys, certify.cli; certify.cli.main(['--help']); print(*sys.modules)"
    words = set(python(code, tmp_path).stdout.split())
    assert {"certify", "check", "run"} <= words
    assert not words & {"numpy", "numba", "torch", "pydantic", "scipy", "matplotlib"}


@pytest.fixture(scope="module", params=["wheel", "editable"])
def installed(request, tmp_path_factory):
    """A new environment with sacbf in it, as (its site-packages, a function that runs Python).

    It borrows the other libraries of this environment, whose own sacbf it does not see first.
    """
    folder = tmp_path_factory.mktemp(request.param)
    code = f"import hatchling.build as build; print(build.build_{request.param}({str(folder)!r}))"
    wheel = folder / python(code, ROOT).stdout.strip()
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "env"], check=True)
    (site,) = folder.glob("env/lib/*/site-packages")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    (folder / "env/bin/sacbf").write_text(
        "import sys; from importlib.metadata import distribution\n"
        "sys.exit(distribution('sacbf').entry_points['sacbf'].load()())"
    )

    def run(cwd, *arguments, **environment):
        if arguments[0] == "sacbf":
            arguments = (folder / "env/bin/sacbf", *arguments[1:])
        environment = os.environ | {"PYTHONPATH": ""} | environment
        command = [folder / "env/bin/python", *arguments]
        return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)

    return site, run


def test_the_version_has_one_source(installed, capsys):
    site, _ = installed
    assert (site / f"sacbf-{certify.__version__}.dist-info").is_dir()
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"sacbf {certify.__version__}\n"


@pytest.mark.parametrize("installed", ["wheel"], indirect=True)
def test_every_file_is_shipped(installed):
    def files(root):
        paths = [path for name in PACKAGES for path in (root / name).rglob("*") if path.is_file()]
        return {path.relative_to(root) for path in paths if "__pycache__" not in path.parts}

    assert files(installed[0]) == files(ROOT) > {Path(name, "py.typed") for name in PACKAGES}


@pytest.mark.parametrize("name", PACKAGES)
@pytest.mark.parametrize("form", ["{}.py", "{}/__init__.py"])
def test_a_users_own_module_of_the_same_name_is_named(installed, tmp_path, name, form):
    _, run = installed
    own = tmp_path / form.format(name)
    own.parent.mkdir(exist_ok=True)
    own.write_text("raise SystemExit('It must not be run.')")
    (tmp_path / "script.py").write_text("import certify")
    message = f"{own} hides sacbf's own `{name}` package. Rename it, or run from another folder."
    assert run(tmp_path, "script.py").stderr.endswith(f"ImportError: {message}\n")
    command = run(tmp_path, "sacbf", "--help", PYTHONPATH=str(tmp_path))
    assert (command.returncode, command.stderr) == (2, f"error: {message}\n")


def test_the_command_reports_a_hidden_package_as_json(installed, tmp_path):
    (tmp_path / "certify.py").write_text("")
    command = installed[1](tmp_path, "sacbf", "check", "--json", PYTHONPATH=str(tmp_path))
    assert (command.returncode, json.loads(command.stdout)["status"]) == (2, "error")


@pytest.mark.parametrize(
    ("name", "imported"), [*((name, "certify") for name in PACKAGES), ("proofs", "proofs")]
)
def test_a_script_with_the_name_of_a_package_is_named(installed, tmp_path, name, imported):
    (tmp_path / f"{name}.py").write_text(f"import {imported}\n{imported}.__all__")
    assert f"{name}.py hides sacbf's own" in installed[1](tmp_path, f"{name}.py").stderr


def test_proofs_alone_names_a_users_systems_file(installed, tmp_path):
    (tmp_path / "systems.py").write_text("")
    assert "systems.py hides sacbf's own" in installed[1](tmp_path, "-c", "import proofs").stderr


def test_a_program_without_sacbf_keeps_its_own_modules(installed, tmp_path):
    for name in ("systems", "proofs", "learners"):
        (tmp_path / f"{name}.py").write_text("print(__name__)")
    run = installed[1](tmp_path, "-c", "import systems, proofs, learners")
    assert (run.stdout.split(), run.stderr) == (["systems", "proofs", "learners"], "")


def test_data_folders_with_the_names_of_the_packages_do_no_harm(installed, tmp_path):
    _, run = installed
    for name in PACKAGES:
        (tmp_path / name).mkdir()
        (tmp_path / name / "data.csv").write_text("x\n1\n")
    (tmp_path / "script.py").write_text(
        "import certify, learners, proofs\n"
        "print(certify.load_problem('pendulum').name, *proofs.__all__[:1], learners.__file__)"
    )
    script = run(tmp_path, "script.py")
    assert script.stdout.split()[:2] == ["pendulum", "clopper_pearson"], script.stderr
    assert script.stdout.endswith("learners/__init__.py\n")
    assert run(tmp_path, "sacbf", "init", "new.toml", PYTHONPATH=str(tmp_path)).returncode == 0
    assert (tmp_path / "new.toml").exists()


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
