"""Logs of a plant: reading them, and keeping training data apart from test data."""

from systems.logs.loading import load_log
from systems.logs.splitting import record_training, split_log, unseen

__all__ = ["load_log", "record_training", "split_log", "unseen"]
