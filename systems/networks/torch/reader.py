"""Run a live PyTorch module on symbolic inputs, which gives its graph.

`torch.export` lists the module's operations, and refuses control flow that depends on the data.
"""

import inspect
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from typing import Any

import numpy as np
import torch

from systems.arrays import Floats
from systems.errors import InputError
from systems.expressions import graph
from systems.io.files import located
from systems.networks.network import MAX_INPUTS, Network, input_names, precision_notes
from systems.networks.tensors import Tensor, as_tensor, compact
from systems.networks.tidying import tidy
from systems.networks.torch.operators import as_array, converted, run_operator

# The number of random inputs on which the module is compared with what was read.
_PROBES = 32

_CONVERSIONS = (torch.ops.aten.to, torch.ops.aten._to_copy, torch.ops.aten.type_as)
_MIXES_ROWS = (
    "on a batch it does not give what it gives for each row alone. "
    "It must treat rows apart, and use no randomness."
)


def read_module(module: torch.nn.Module, inputs: int | Sequence[int] | None) -> Network:
    """The function of one sample that the module computes in evaluation mode."""
    widths = _widths(module, inputs)
    floats = [x for x in (*module.parameters(), *module.buffers()) if x.is_floating_point()]
    like = floats[0] if floats else torch.zeros(())
    notes: list[str] = []
    modal = (part for part in module.modules() if hasattr(part, "momentum") or hasattr(part, "p"))
    if any(part.training for part in modal):
        notes.append("The module was in training mode. This is what it computes after eval().")
    points = torch.as_tensor(np.random.default_rng(0).normal(size=(_PROBES, sum(widths)))).to(like)
    with _evaluating(module, widths):
        together = _outputs(module, points, widths)
        alone = [_outputs(module, row[None], widths) for row in points]
        is_mixing = _mixes_rows(module, points, widths, together)
        sample = tuple(part.clone() for part in torch.split(points[:1], widths, dim=1))
        # Without decomposing anything, this rewrites in-place operations as pure ones.
        program = torch.export.export(module, sample, strict=False).run_decompositions({})
    node = tidy(_trace(program, widths, notes))
    kinds = [str(x.dtype).removeprefix("torch.") for x in floats]
    network = Network(sum(widths), node, (*dict.fromkeys(notes), *precision_notes(kinds)))
    if is_mixing or together is None or any(row is None for row in alone):
        raise InputError(_MIXES_ROWS)
    _compare(network, points, together, np.vstack(alone))  # type: ignore[arg-type]
    return network


def _widths(module: torch.nn.Module, inputs: int | Sequence[int] | None) -> list[int]:
    if isinstance(module, torch.jit.ScriptModule):
        raise InputError("it is TorchScript. Pass the Python module, or export it to ONNX.")
    if inputs is None:
        parameters = inspect.signature(module.forward).parameters.values()
        first = next((x for x in module.modules() if isinstance(x, torch.nn.Linear)), None)
        if first is None or sum(x.default is x.empty for x in parameters) != 1:
            raise InputError("give the width of each argument, as in inputs=[2, 1].")
        inputs = first.in_features
    widths = list(inputs) if isinstance(inputs, Sequence) else [inputs]
    if not all(isinstance(n, int) and n > 0 for n in widths) or not 0 < sum(widths) <= MAX_INPUTS:
        raise InputError(f"inputs={inputs} must be widths that add up to at most {MAX_INPUTS:,}.")
    return widths


@contextmanager
def _evaluating(module: torch.nn.Module, widths: list[int]) -> Iterator[None]:
    """Put the module in evaluation mode for a while, and report why it fails to run."""
    modes = [(part, part.training) for part in module.modules()]
    try:
        module.eval()
        with (
            torch.no_grad(),
            warnings.catch_warnings(action="ignore"),
            redirect_stderr(io.StringIO()),
        ):
            yield
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"it cannot be traced on inputs of widths {widths} ({type(error).__name__}: {cause}). "
            "Give the widths as inputs=…, and branch on no value of the data."
        ) from error
    finally:
        for part, training in modes:
            part.training = training


def _trace(program: Any, widths: list[int], notes: list[str]) -> graph.Node:
    stored = {**program.state_dict, **program.constants}
    specs = {spec.arg.name: spec for spec in program.graph_signature.input_specs}
    if not all(spec.kind.name.startswith("USER") for spec in program.graph_signature.output_specs):
        raise InputError("it changes its own state when it runs, so it is not a function.")
    variables = map(graph.variable, input_names(sum(widths)))
    sizes = iter(widths)
    values: dict[Any, Any] = {}
    for node in program.graph.nodes:
        args, kwargs = torch.fx.node.map_arg((node.args, node.kwargs), values.__getitem__)
        if node.op == "placeholder" and specs[node.name].target is not None:
            values[node] = as_array(stored[specs[node.name].target])
        elif node.op == "placeholder":
            vector = graph.concat([next(variables) for _ in range(next(sizes))])
            values[node] = Tensor(vector, np.arange(vector.width)[None])
        elif node.op != "output":
            path = [name for name, _ in node.meta.get("nn_module_stack", {}).values()][-1:]
            with located(f"'{''.join(path) or node.name}' ({node.target})"):
                if getattr(node.target, "overloadpacket", None) in _CONVERSIONS:
                    source, target = (each.meta["val"].dtype for each in (node.args[0], node))
                    values[node] = converted(args[0], source, target, notes)
                else:
                    values[node] = run_operator(node.target, args, kwargs, notes)
    outputs = [
        value
        for value, spec in zip(args[0], program.graph_signature.output_specs, strict=True)
        if spec.kind.name == "USER_OUTPUT"
    ]
    if not outputs or not all(isinstance(value, Tensor | np.ndarray) for value in outputs):
        raise InputError("it must return tensors.")
    return graph.concat([compact(as_tensor(value)).node for value in outputs])


def _outputs(module: torch.nn.Module, points: torch.Tensor, widths: list[int]) -> Floats | None:
    """The module's outputs as [rows, outputs], or None if it gives no row for each input."""
    result = module(*torch.split(points.clone(), widths, dim=1))
    parts = list(result.values()) if isinstance(result, dict) else result
    parts = parts if isinstance(parts, list | tuple) else [parts]
    count = len(points)
    if not all(isinstance(x, torch.Tensor) and count in (1, *x.shape[:1]) for x in parts):
        return None
    return np.hstack([as_array(part).reshape(count, -1) for part in parts])


def _mixes_rows(
    module: torch.nn.Module, points: torch.Tensor, widths: list[int], expected: Floats | None
) -> bool:
    """Whether a row's result changes at all when other rows of the batch are replaced.

    The batch keeps its size, so the same arithmetic is done and no tolerance is needed. A NaN
    shows even a dependence that is too weak to survive rounding.
    """
    for filler in (1e3, -1e3, torch.nan):
        for first in (0, 1):
            changed = points.clone()
            changed[1 - first :: 2] *= filler
            try:
                result = _outputs(module, changed, widths)
            except (AssertionError, RuntimeError, ValueError):
                continue  # The module checks its inputs, and refuses these.
            if result is None or expected is None:
                return True
            if not np.array_equal(result[first::2], expected[first::2], equal_nan=True):
                return True
    return False


def _compare(network: Network, points: torch.Tensor, together: Floats, alone: Floats) -> None:
    """Require that the graph gives what the module gives, on single rows and on a batch."""
    ours = network(as_array(points))
    if not ours.shape == alone.shape == together.shape:
        raise InputError(_MIXES_ROWS)
    eps = torch.finfo(points.dtype).eps

    def largest(values: Floats) -> Any:
        return np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0)

    if not np.allclose(ours, alone, 0, max(1, *largest(ours)) * eps**0.5, equal_nan=True):
        raise InputError("it does not compute what its trace says. It must use no randomness.")
    # On a batch, sums are taken in another order. That may change each output by about as much
    # as rounding already moves it from the float64 value, however small the output is.
    with np.errstate(invalid="ignore"):
        rounding = largest(ours - alone) + eps * largest(ours)
    if not np.allclose(together, alone, 0, 32 * rounding, equal_nan=True):
        raise InputError(_MIXES_ROWS)
