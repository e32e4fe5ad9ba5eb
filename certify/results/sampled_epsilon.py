"""The ε that sampling alone would give. It is shown beside a proof, and is no part of it."""

from dataclasses import dataclass

from certify.results.formatting import at_most


@dataclass(frozen=True)
class SampledEpsilon:
    """An ε that was chosen on one sample, and tested on a fresh one.

    With that `confidence`, each of the theorem's conditions on ε fails with a probability of at
    most `hoeffding`, and of at most `clopper_pearson`, at a uniform point that meets its premises.
    The counts are those of the condition with the largest bound. No certificate stores this.
    """

    epsilon: float
    samples: int
    violations: int
    confidence: float
    hoeffding: float
    clopper_pearson: float

    @property
    def test(self) -> str:
        """The outcome of the test, in words."""
        return (
            f"{self.violations:,} of {self.samples:,} fresh samples failed; rate <= "
            f"{at_most(self.hoeffding)} by Hoeffding, at {100 * self.confidence:.12g}% confidence"
        )
