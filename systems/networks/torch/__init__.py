"""Reading live PyTorch modules."""
