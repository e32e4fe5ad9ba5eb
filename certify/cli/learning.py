"""The commands `run` and `learn`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from certify.cli.console import Json, Seed, emit, fail, progress_bars
from certify.cli.plant_options import (
    Confidence,
    Data,
    MaxCalls,
    MaxViolationRate,
    Simulator,
    plant_from,
)
from learners.registry import LEARNERS

_Returned = TypeVar("_Returned")

# The parameters that a command handles itself. It passes every other one on, under the same name.
_COMMAND_PARAMETERS = ("problem", "simulator", "data", "as_json")
*_OTHER_LEARNERS, _LAST_LEARNER = LEARNERS

ProblemArgument = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A problem file, or a built-in system's name.")
]
OutOption = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
LearnerOption = Annotated[
    str | None,
    typer.Option(
        help=f"{', '.join(_OTHER_LEARNERS)} or {_LAST_LEARNER}. [default: the best that applies]"
    ),
]
ModelOption = Annotated[
    str | None,
    typer.Option(
        help="What Q holds: equations, the plant's own step; learned, a step fitted to "
        "transitions; or none, no step at all. "
        "[default: equations, unless a simulator or a log is given]"
    ),
]
PresetOption = Annotated[str, typer.Option(help="default, or paper for the paper's plain losses.")]
DiscountOption = Annotated[
    float | None, typer.Option(help="γ, for the discounted form of td or fqi.")
]
FeaturesOption = Annotated[
    str | None, typer.Option(help="radial or polynomial, for the learner linear.")
]
EffortOption = Annotated[
    float, typer.Option(help="Scales the training steps and the prover's budget.")
]
ResumeOption = Annotated[
    bool, typer.Option("--resume", help="Go on from the checkpoint in the folder.")
]


def run(
    problem: ProblemArgument,
    out: OutOption,
    learner: LearnerOption = None,
    model: ModelOption = None,
    proof: Annotated[
        str,
        typer.Option(
            help="offline, for a barrier; lookahead, for a plan that is proved at each step; or "
            "auto, which tries lookahead beyond four states."
        ),
    ] = "auto",
    seed: Seed = 0,
    simulator: Simulator = None,
    data: Data = None,
    max_calls: MaxCalls = None,
    confidence: Confidence = 0.99,
    max_violation_rate: MaxViolationRate = None,
    trajectories: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Closed-loop runs to test on a simulator, or 0 for none. [default: enough for "
            "--max-violation-rate, or for 0.1% beyond four states, and otherwise 1,000]",
        ),
    ] = None,
    horizon: Annotated[int, typer.Option(metavar="STEPS", help="Of each such run.")] = 200,
    policy: Annotated[
        str, typer.Option(metavar="NAME", help="The reference in those runs.")
    ] = "hostile",
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop then, with the best so far.")
    ] = None,
    resume: ResumeOption = False,
    effort: EffortOption = 1.0,
    preset: PresetOption = "default",
    discount: DiscountOption = None,
    features: FeaturesOption = None,
    workers: Annotated[
        int | None, typer.Option(help="Cores for the prover. [default: all]")
    ] = None,
    as_json: Json = False,
) -> int:
    """Learn a barrier, certify it, and write the certificate and a report."""
    arguments = dict(locals())
    from certify import synthesis
    from certify.cli.summary import summarise
    from certify.results.result import EXIT_CODES

    result = _forward(synthesis.run, arguments)
    text = summarise(result)
    if result.findings:
        names = ["problem.toml", *["certificate.sacbf"] * bool(result.certificate), "report.html"]
        text += "\nWrote " + ", ".join(str(out / name) for name in names)
    emit(result.to_json(), text, as_json)
    return EXIT_CODES[result.status]


def learn(
    problem: ProblemArgument,
    out: OutOption,
    learner: LearnerOption = None,
    model: ModelOption = None,
    seed: Seed = 0,
    simulator: Simulator = None,
    data: Data = None,
    max_calls: MaxCalls = None,
    resume: ResumeOption = False,
    effort: EffortOption = 1.0,
    preset: PresetOption = "default",
    discount: DiscountOption = None,
    features: FeaturesOption = None,
    as_json: Json = False,
) -> int:
    """Learn a barrier, and write the problem with its networks. Nothing is certified."""
    arguments = dict(locals())
    from certify import synthesis
    from learners.core.trainer import NoSafeSetError

    try:
        _forward(synthesis.learn, arguments)
    except NoSafeSetError as error:
        return fail(str(error), as_json, status="unknown")
    path = out / "problem.toml"
    message = f"Wrote {path}. Its barrier is not certified yet: `sacbf certify` does that."
    emit({"status": "learned", "problem": str(path), "message": message}, message, as_json)
    return 0


def _forward(function: Callable[..., _Returned], arguments: dict[str, Any]) -> _Returned:
    """Load the problem and the plant, and call `function` with a command's other arguments."""
    from systems.problems.problem_file import load_problem

    problem = load_problem(arguments["problem"])
    plant = plant_from(problem, arguments["simulator"], arguments["data"], arguments["max_calls"])
    options = {name: value for name, value in arguments.items() if name not in _COMMAND_PARAMETERS}
    with progress_bars() as progress:
        return function(problem, plant=plant, progress=progress, **options)


COMMANDS: dict[str, Callable[..., int]] = {"run": run, "learn": learn}
