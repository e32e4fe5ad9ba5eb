"""File readers that never run code, and atomic writing."""
