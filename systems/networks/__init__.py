"""Importing and exporting networks.

The readers are imported on first use, so that checking a certificate loads none of them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from systems.networks.loading import load_network, network_to_onnx

__all__ = ["load_network", "network_to_onnx"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'systems.networks' has no attribute {name!r}")
    return getattr(import_module("systems.networks.loading"), name)
