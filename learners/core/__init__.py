"""The trainer's interface, its options, its data and its checkpoint."""
