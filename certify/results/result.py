"""The result of certifying a barrier, or of checking a certificate."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Literal

from certify.results.findings import Counterexample, Finding
from certify.results.noise import noise_by_state
from certify.results.sampled_epsilon import SampledEpsilon
from certify.theory.thresholds import Terms
from systems.problems.problem import Problem

if TYPE_CHECKING:
    from certify.results.certificate import Certificate

Verdict = Literal["proved", "statistical", "refuted", "unknown"]

EXIT_CODES = {"proved": 0, "statistical": 0, "refuted": 1, "error": 2, "unknown": 3}


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A verdict with its evidence. Only `proved` and `statistical` come with a certificate."""

    status: Verdict
    message: str
    problem: Problem
    terms: Terms | None = None  # The terms last tried. They hold only if there is a certificate.
    findings: tuple[Finding, ...] = ()
    failed: str | None = None  # The obligation that is refuted or left open.
    counterexample: Counterexample | None = None
    epsilon_lower: float | None = None  # No smaller ε is valid.
    sampled_epsilon: SampledEpsilon | None = None  # For comparison. No verdict rests on it.
    slack: float | None = None
    safe_fraction: float | None = None
    certificate: "Certificate | None" = None
    # "stored" is what a file says of itself, which nothing has confirmed.
    origin: Literal["certified", "checked", "stored"] = "certified"
    # The findings whose counts of samples a check could not confirm, and took from the file.
    on_trust: tuple[str, ...] = ()
    # The transitions that were asked of a simulator, if one was given.
    simulator_calls: int | None = None

    @property
    def epsilon(self) -> float | None:
        return self.terms.epsilon if self.terms else None

    @property
    def kappa(self) -> float | None:
        return self.terms.kappa if self.terms else None

    @property
    def level(self) -> float | None:
        return self.terms.level if self.terms else None

    @property
    def tightening(self) -> float | None:
        return self.terms.tightening if self.terms else None

    @property
    def network_notes(self) -> dict[str, list[str]]:
        """How each network was read from its file, and which entries were left out."""
        return {name: list(net.notes) for name, net in self.problem.networks.items() if net.notes}

    def to_json(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {
            "status": self.status,
            "rule": self.terms.rule if self.terms else None,
            "epsilon": self.epsilon,
            "epsilon_lower": self.epsilon_lower,
            "sampled_epsilon": asdict(self.sampled_epsilon) if self.sampled_epsilon else None,
            "slack": self.slack,
            "kappa": self.kappa,
            "level": self.level,
            "tightening": self.tightening,
            "safe_fraction": self.safe_fraction,
            "failed": self.failed,
            "counterexample": asdict(self.counterexample) if self.counterexample else None,
            "message": self.message,
            "obligations": [asdict(finding) for finding in self.findings],
            "network_notes": self.network_notes,
            "simulator_calls": self.simulator_calls,
            "noise": noise_by_state(self.problem),
        }

    def _repr_html_(self) -> str:
        from certify.report.page import notebook

        return notebook(self)

    def __repr__(self) -> str:
        return f"<Result {self.status}: {self.message}>"
