"""The commands `init` and `inspect`."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., int]] = {}
