"""A graph as a torch module of the shape that CROWN bounds best.

Linear operations are merged, so that only dense layers stand between the non-linear ones.
Merging rounds, which is harmless, since this back end's verdicts are all checked again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from systems.arrays import Floats
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.expressions.operations import OPERATIONS

_UNARY: dict[str, Callable[..., torch.Tensor]] = {
    name: getattr(torch, name)
    for name in ("relu", "tanh", "sigmoid", "exp", "log", "sin", "cos", "tan", "atan", "sqrt")
}


def _unsupported(op: str) -> InputError:
    cause = ", which [derivatives] and noisy logs need" if op in graph.NONDETERMINISTIC else ""
    return InputError(f"auto_LiRPA cannot bound '{op}'{cause}. Use --backend native.")


@dataclass(frozen=True)
class Form:
    """Σ weights[k] @ value k + bias. Value 0 is the input, and each stage adds one."""

    weights: dict[int, Floats]
    bias: Floats

    def through(self, matrix: Floats, bias: Floats | float = 0.0) -> "Form":
        return Form({k: matrix @ w for k, w in self.weights.items()}, matrix @ self.bias + bias)

    def times(self, factor: Floats | float) -> "Form":
        return self.through(np.eye(len(self.bias)) * factor)

    def __add__(self, other: "Form") -> "Form":
        keys = self.weights | other.weights
        weights = {k: self.weights.get(k, 0.0) + other.weights.get(k, 0.0) for k in keys}
        return Form({k: np.asarray(w) for k, w in weights.items()}, self.bias + other.bias)

    def __sub__(self, other: "Form") -> "Form":
        return self + other.times(-1.0)


class Layer(torch.nn.Module):
    def __init__(self, form: Form, inputs: int) -> None:
        super().__init__()
        weights = form.weights or {0: np.zeros((len(form.bias), inputs))}
        self.sources = list(weights)
        self.parts = torch.nn.ModuleList()
        for index, weight in enumerate(weights.values()):
            part = torch.nn.Linear(weight.shape[1], len(weight))
            part.weight.data = torch.tensor(weight).float()
            part.bias.data = torch.tensor(form.bias * (index == 0)).float()
            self.parts.append(part)

    def forward(self, values: list[torch.Tensor]) -> torch.Tensor:
        first, *rest = (part(values[k]) for k, part in zip(self.sources, self.parts, strict=True))
        return sum(rest, first)  # type: ignore[no-any-return]


class GraphModule(torch.nn.Module):
    """Maps [n, len(names)] to [n, len(outputs)]."""

    def __init__(self, outputs: Sequence[Node], names: Sequence[str]) -> None:
        super().__init__()
        self._names = list(names)
        self._stages: list[tuple[Callable[..., torch.Tensor], int]] = []
        self.layers = torch.nn.ModuleList()
        forms: dict[Node, Form] = {}
        together = graph.concat(outputs)
        for node in graph.walk([together]):
            forms[node] = self._form(node, *(forms[arg] for arg in node.args))
        self.last = Layer(forms[together], len(names))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        values = [x]
        layers = iter(self.layers)
        for function, arity in self._stages:
            values.append(function(*(next(layers)(values) for _ in range(arity))))
        return self.last(values)  # type: ignore[no-any-return]

    def _stage(self, function: Callable[..., torch.Tensor], *args: Form) -> Form:
        self.layers.extend(Layer(arg, len(self._names)) for arg in args)
        self._stages.append((function, len(args)))
        width = len(args[0].bias)
        return Form({len(self._stages): np.eye(width)}, np.zeros(width))

    def _form(self, node: Node, *args: Form) -> Form:
        if node.op == "variable":
            return Form({0: np.eye(len(self._names))[[self._names.index(node.name)]]}, np.zeros(1))
        if node.op in graph.NONDETERMINISTIC:
            raise _unsupported(node.op)
        if node.op == "constant":
            return Form({}, node.data[0])
        if node.op == "affine":
            return args[0].through(*node.data)
        if node.op == "select":
            return args[0].through(np.eye(len(args[0].bias))[node.data[0]])
        if node.op == "concat":
            cuts = np.cumsum([len(arg.bias) for arg in args])[:-1]
            first, *rest = map(Form.through, args, np.split(np.eye(node.width), cuts, axis=1))
            return sum(rest, first)
        if not any(arg.weights for arg in args):
            with np.errstate(all="ignore"):
                return Form({}, OPERATIONS[node.op].value(*(arg.bias for arg in args)))
        return self._elementwise(node.op, args[0], args[-1])

    def _elementwise(self, op: str, a: Form, b: Form) -> Form:
        if op in _UNARY:
            return self._stage(_UNARY[op], a)
        rules: dict[str, Callable[[], Form]] = {
            "add": lambda: a + b,
            "sub": lambda: a - b,
            "neg": lambda: a.times(-1.0),
            "mul": lambda: self._product(a, b),
            "div": lambda: self._product(a, self._power(b, -1.0)),
            "abs": lambda: self._stage(torch.relu, a).times(2.0) - a,
            "max": lambda: b + self._stage(torch.relu, a - b),
            "min": lambda: a - self._stage(torch.relu, a - b),
            "power": lambda: self._power(a, float(b.bias[0])),
            "softplus": lambda: self._stage(
                torch.log, self._stage(torch.exp, a) + Form({}, np.ones(len(a.bias)))
            ),
        }
        if op not in rules:
            raise _unsupported(op)
        return rules[op]()

    def _product(self, a: Form, b: Form) -> Form:
        if a.weights and b.weights:
            return self._stage(torch.mul, a, b)
        return a.times(b.bias) if a.weights else b.times(a.bias)

    def _power(self, base: Form, exponent: float) -> Form:
        if not base.weights or exponent == 0:
            return Form({}, base.bias**exponent)
        if exponent == 1:
            return base
        if exponent < 0:
            return self._stage(torch.reciprocal, self._power(base, -exponent))
        if not exponent.is_integer():
            return self._stage(torch.exp, self._stage(torch.log, base).times(exponent))
        square = self._stage(lambda x: x * x, self._power(base, exponent // 2))
        return self._product(square, base) if exponent % 2 else square
