"""The model `none`: Q is regressed on transitions, and predicts no next state."""
