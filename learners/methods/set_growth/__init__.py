"""Grow a safe set outward from a small one, under the barrier conditions."""
