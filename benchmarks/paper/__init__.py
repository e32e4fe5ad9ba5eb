"""The paper's case study: its vehicle, its baselines and its recipe, beside the proved filter."""
