"""Importing and exporting networks. The libraries of each format are imported on first use."""

from systems.networks.loading import load_network, network_to_onnx

__all__ = ["load_network", "network_to_onnx"]
