"""The commands `report` and `diff`."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., int]] = {}
