"""The result of a filter step: the input, and how it was chosen."""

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
    """The result of one filter step. The input is always finite and within its limits."""

    input: Floats
    status: Status
    certified: bool  # The proof covers this step: the next state is in the safe set.
    margin: float  # The threshold minus Q(x, input). It is negative if the input is not admitted.
    state_margin: float  # The level minus q(x). It is negative outside the safe set.


class Decisions(NamedTuple):
    """The results of a batch of steps: the fields of `Decision`, with one row for each state."""

    input: Floats
    status: NDArray[np.str_]
    certified: Bools
    margin: Floats
    state_margin: Floats
