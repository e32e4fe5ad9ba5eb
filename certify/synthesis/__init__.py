"""Learn a barrier, try to prove it, and retrain it where the proof fails."""

from certify.synthesis.api import learn, run
from certify.synthesis.constrained_fqi import Objective, learn_objective

__all__ = ["Objective", "learn", "learn_objective", "run"]
