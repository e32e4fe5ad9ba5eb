"""Small neural networks, and the optimisers that train them."""
