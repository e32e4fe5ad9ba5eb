"""The outcome of a search for ε, or for a level and a threshold."""

from typing import NamedTuple

from certify.proving.prover import Attempt


class Outcome(NamedTuple):
    attempt: Attempt  # The one that is proved, or else the one that shows best what is wrong.
    refuted: bool = False  # All the terms that were asked about fail, not just this attempt's.
    failed: str | None = None  # The obligation to name, if several fail.
    epsilon_lower: float | None = None  # No smaller ε is valid.
    remark: str = ""  # A sentence to add to the message of the result.
