"""The paper's vehicle case study: its baselines and its training, beside the proved filter."""
