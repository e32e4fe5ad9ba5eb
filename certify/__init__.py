"""Certify learned safety filters, and run them.

The names in `__all__` are the public interface. Each is imported when first used, so that
`import certify` is instant and the filter never loads a training or plotting library.
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"  # The build reads the distribution's version from this line.


def _require_own_packages() -> None:
    """Refuse a user's file that Python would import in place of one of sacbf's other packages.

    They are installed beside this one. The user's file is only located, and never run.
    """
    root = Path(__file__).parents[1]
    for name in ("systems", "proofs", "learners"):
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).parent.resolve() != (root / name).resolve():
            raise ImportError(
                f"{spec.origin} hides sacbf's own `{name}` package. "
                "Rename it, or run from another folder."
            )


_require_own_packages()

if TYPE_CHECKING:
    from certify.certifying import certify
    from certify.checker import check
    from certify.export import export_c
    from certify.report import write_report
    from certify.results.certificate import Certificate
    from certify.results.result import Result
    from certify.runtime.loop import Loop
    from certify.runtime.monitor import Alarm, Monitor
    from certify.runtime.safety_filter import SafetyFilter
    from certify.runtime.status import Decision, Decisions, Status
    from certify.synthesis import Objective, learn, learn_objective, run
    from systems.errors import InputError
    from systems.logs import load_log
    from systems.networks import load_network
    from systems.problems.from_python import make_problem
    from systems.problems.problem import Problem
    from systems.problems.problem_file import load_problem, save_problem

__all__ = [
    "Alarm",
    "Certificate",
    "Decision",
    "Decisions",
    "InputError",
    "Loop",
    "Monitor",
    "Objective",
    "Problem",
    "Result",
    "SafetyFilter",
    "Status",
    "certify",
    "check",
    "export_c",
    "learn",
    "learn_objective",
    "load_log",
    "load_network",
    "load_problem",
    "make_problem",
    "run",
    "save_problem",
    "write_report",
]

_HOMES = {
    "write_report": "certify.report",
    "Objective": "certify.synthesis",
    "learn": "certify.synthesis",
    "learn_objective": "certify.synthesis",
    "run": "certify.synthesis",
    "Alarm": "certify.runtime.monitor",
    "Loop": "certify.runtime.loop",
    "Monitor": "certify.runtime.monitor",
    "export_c": "certify.export",
    "Certificate": "certify.results.certificate",
    "Decision": "certify.runtime.status",
    "Decisions": "certify.runtime.status",
    "Status": "certify.runtime.status",
    "InputError": "systems.errors",
    "Problem": "systems.problems.problem",
    "Result": "certify.results.result",
    "load_log": "systems.logs",
    "load_problem": "systems.problems.problem_file",
    "make_problem": "systems.problems.from_python",
    "save_problem": "systems.problems.problem_file",
    "SafetyFilter": "certify.runtime.safety_filter",
    "load_network": "systems.networks",
    "certify": "certify.certifying",
    "check": "certify.checker",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'certify' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
