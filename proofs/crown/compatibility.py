"""Import auto_LiRPA. Version 0.3, the one on PyPI, needs five names that torch and numpy moved."""

import logging
import sys
import types
import warnings
from importlib import import_module, metadata
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch


def import_auto_lirpa() -> Any:
    outdated = metadata.version("auto_LiRPA").split(".")[:2] == ["0", "3"]
    if outdated and "auto_LiRPA" not in sys.modules:
        _restore_names()
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    with warnings.catch_warnings(record=True):  # It turns warnings on, and then causes some.
        library = import_module("auto_LiRPA")
    root.handlers, root.level = handlers, level  # It configures the root logger on import.
    if outdated:
        _accept_remove_duplicate(library.BoundedModule)
    return library


def _restore_names() -> None:
    stand_in: Any = types.ModuleType("numpy.lib.arraysetops")
    stand_in.isin = np.isin
    sys.modules.setdefault(stand_in.__name__, stand_in)

    utils: Any = import_module("torch.onnx.utils")
    helper: Any = import_module("torch.onnx.symbolic_helper")
    if find_spec("torch.onnx._globals"):
        settings = import_module("torch.onnx._globals").GLOBALS
    else:
        home = "torch.onnx._internal.torchscript_exporter"
        utils._optimize_graph = import_module(f"{home}.utils")._optimize_graph
        settings = import_module(f"{home}._globals").GLOBALS
    helper._set_opset_version = lambda opset: setattr(settings, "export_onnx_opset_version", opset)
    node: Any = torch._C.Node
    node.__getitem__ = lambda self, key: getattr(self, self.kindOf(key))(key)


def _accept_remove_duplicate(module: Any) -> None:
    original = module._named_members
    if not hasattr(original, "is_patched"):

        def named_members(self: Any, *args: Any, remove_duplicate: bool = True, **rest: Any) -> Any:
            return original(self, *args, **rest)

        named_members.is_patched = True  # type: ignore[attr-defined]
        module._named_members = named_members
