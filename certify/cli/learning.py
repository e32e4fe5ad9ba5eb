"""The commands `run` and `learn`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from certify.cli.console import Json, Seed, emit, fail, progress_bars
from certify.cli.plant_options import Data, Simulator, plant_from

ProblemArgument = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A problem file, or a built-in system's name.")
]
OutOption = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
LearnerOption = Annotated[
    str | None,
    typer.Option(help="expert, td, fqi, supervised or linear. [default: the best that applies]"),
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
    seed: Seed = 0,
    simulator: Simulator = None,
    data: Data = None,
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
    from certify import synthesis
    from certify.cli.summary import summarise
    from certify.results.result import EXIT_CODES
    from systems.problems.problem_file import load_problem

    loaded = load_problem(problem)
    plant = plant_from(loaded, simulator, data)
    with progress_bars() as progress:
        result = synthesis.run(
            loaded,
            out=out,
            learner=learner,
            preset=preset,
            discount=discount,
            features=features,
            effort=effort,
            seed=seed,
            plant=plant,
            resume=resume,
            time_limit=time_limit,
            workers=workers,
            progress=progress,
        )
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
    seed: Seed = 0,
    simulator: Simulator = None,
    data: Data = None,
    resume: ResumeOption = False,
    effort: EffortOption = 1.0,
    preset: PresetOption = "default",
    discount: DiscountOption = None,
    features: FeaturesOption = None,
    as_json: Json = False,
) -> int:
    """Learn a barrier, and write the problem with its networks. Nothing is certified."""
    from certify import synthesis
    from learners.core.trainer import NoSafeSetError
    from systems.problems.problem_file import load_problem

    loaded = load_problem(problem)
    plant = plant_from(loaded, simulator, data)
    try:
        with progress_bars() as progress:
            synthesis.learn(
                loaded,
                out=out,
                learner=learner,
                preset=preset,
                discount=discount,
                features=features,
                effort=effort,
                seed=seed,
                plant=plant,
                resume=resume,
                progress=progress,
            )
    except NoSafeSetError as error:
        return fail(str(error), as_json, status="unknown")
    path = out / "problem.toml"
    message = f"Wrote {path}. Its barrier is not certified yet: `sacbf certify` does that."
    emit({"status": "learned", "problem": str(path), "message": message}, message, as_json)
    return 0


COMMANDS: dict[str, Callable[..., int]] = {"run": run, "learn": learn}
