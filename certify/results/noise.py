"""The noise that was estimated from a log, in the user's units."""

from certify.results.formatting import number
from systems.problems.problem import Problem


def noise_by_state(problem: Problem) -> dict[str, dict[str, object]] | None:
    """The standard deviations and the residual box of each state, if the plant is a fit."""
    table = problem.document.fitted
    if table is None:
        return None
    return {
        name: noise.model_dump() | {"residual_box": table.residual.get(name, [0.0, 0.0])}
        for name, noise in table.noise.items()
    }


def noise_in_words(problem: Problem) -> dict[str, tuple[str, str]]:
    """For each state of a fitted model, its noise and the range of its residual."""
    table = problem.document.fitted
    if table is None or problem.fitted is None:
        return {}
    box = problem.fitted.residual
    lines = {}
    for name, noise in table.noise.items():
        sources = f"sensor and process together {number(noise.residual, 2)}"
        if noise.sensor is not None and noise.process is not None:
            sources = f"sensor {_deviation(noise.sensor)}, process {_deviation(noise.process)}"
        index = box.names.index(name)
        lines[name] = (
            f"{sources} (standard deviations)",
            f"{number(box.low[index], 3)} to {number(box.high[index], 3)}",
        )
    return lines


def _deviation(value: float) -> str:
    return number(value, 2) if value else "too small to tell"
