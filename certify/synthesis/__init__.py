"""Learn a barrier, try to prove it, and retrain it where the proof fails."""

from certify.runtime.objective.learned import Objective
from certify.synthesis.api import learn, run
from certify.synthesis.constrained_fqi import learn_objective

__all__ = ["Objective", "learn", "learn_objective", "run"]
