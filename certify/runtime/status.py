"""What a filter step comes to."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from systems.arrays import Bools, Floats


class Status(StrEnum):
    """How the input was chosen. A proof can cover only the first three."""

    PASSED = "passed"  # The reference is admitted, and is returned unchanged.
    CORRECTED = "corrected"  # The nearest admitted input that the search found.
    FALLBACK = "fallback"  # The search found none, so this is the certificate's witness.
    TERMINAL = "terminal"  # The state is in the terminal set, where the guarantee ends.
    OUTSIDE_SAFE_SET = "outside_safe_set"  # The input of least Q that was found.
    OUTSIDE_DOMAIN = "outside_domain"  # The same, for the nearest state in the domain.
    INFEASIBLE = "infeasible"  # Not even the witness is admitted: the certificate is wrong.
    INVALID = "invalid"  # The state or the reference is not finite.


STATUSES = tuple(Status)  # In the order of their codes.


class Decision(NamedTuple):
    """One step. The input is always finite and in the input box."""

    input: Floats
    status: Status
    certified: bool  # The proof covers this step: the next state is in the safe set.
    margin: float  # The threshold less Q(x, input). If negative, this is the shortfall.
    state_margin: float  # The level less q(x). Negative outside the safe set.


class Decisions(NamedTuple):
    """The same for a batch, with one row a state."""

    input: Floats
    status: NDArray[np.str_]
    certified: Bools
    margin: Floats
    state_margin: Floats
