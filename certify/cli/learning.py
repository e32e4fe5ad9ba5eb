"""The commands `run` and `learn`."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., int]] = {}
