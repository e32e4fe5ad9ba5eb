"""The commands `certify` and `check`."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., int]] = {}
