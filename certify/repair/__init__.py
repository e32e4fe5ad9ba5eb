"""Learn a barrier, try to prove it, and retrain it where the proof fails."""

from certify.repair.objective import Objective, learn_objective
from certify.repair.running import learn, run

__all__ = ["Objective", "learn", "learn_objective", "run"]
