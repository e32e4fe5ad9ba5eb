"""All the pictures of a report. A picture that fails is replaced by a note."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from certify.report.pictures.admitted import admitted
from certify.report.pictures.chart import Figure
from certify.report.pictures.coverage import coverage
from certify.report.pictures.faults import faults
from certify.report.pictures.residuals import residual
from certify.report.pictures.safe_set import Slices, safe_set
from certify.report.pictures.scene import Scene
from certify.report.subject import Subject
from certify.results.findings import obligations_of
from systems.dynamics.call_limit import OutOfCallsError
from systems.dynamics.step import Step
from systems.dynamics.transitions import Transitions

Picture = Figure | Slices


def gallery(
    subject: Subject, plant: Step | None, log: Transitions | None = None
) -> dict[str, list[Picture]]:
    """Return the pictures of each section of the page."""
    result = subject.result
    if result.certificate and result.certificate.lookahead:
        from certify.report.pictures.lookahead import LookaheadScene, slices

        planned = LookaheadScene(subject, plant)
        return {
            "sets": list(_drawn("The safe set", partial(slices, planned))),
            "runs": list(_drawn("Runs without and with the filter", partial(_runs, planned))),
        }
    if result.terms is None or result.problem.barrier is None:
        return {}
    scene = Scene(subject, plant)
    if not scene.axes:
        return {"sets": [Figure("No pictures", "The domain is a single state.", [])]}
    worst_first = sorted(result.findings, key=lambda finding: finding.name != result.failed)
    sections: dict[str, dict[str, Callable[[], Sequence[Picture]]]] = {
        "faults": {f"`{each.name}`": partial(faults, scene, each) for each in worst_first},
        "sets": {
            "The safe set": partial(safe_set, scene),
            "The admitted inputs": partial(admitted, scene),
            "Where the log has data": partial(coverage, scene, log),
        },
        "margins": {
            f"The margin of `{name}`": partial(residual, scene, name)
            for name in ("feasible", "invariant", "between_samples")
            if name in obligations_of(result.problem)
        },
        "runs": {"Runs without and with the filter": partial(_runs, scene)},
    }
    return {
        section: [picture for title, draw in wanted.items() for picture in _drawn(title, draw)]
        for section, wanted in sections.items()
    }


def _runs(scene: Scene) -> list[Figure]:
    from certify.report.pictures.runs import runs  # This import loads Numba, which is slow.

    return runs(scene)


def _drawn(title: str, draw: Callable[[], Sequence[Picture]]) -> Sequence[Picture]:
    try:
        with np.errstate(all="ignore"):
            return draw()
    except OutOfCallsError:
        return [Figure(title, "Not drawn: it needs more calls than `--max-calls` leaves.", [])]
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        return [
            Figure(
                title,
                f"This could not be drawn ({reason:.300}). The verdict does not rest on it.",
                [],
            )
        ]
