"""Activations, written exactly in the graph's operations.

Each kink, such as min(x, 0), is one shared node, so the prover has to bound it only once.
"""

import math
import re
from collections.abc import Callable
from functools import partial

from systems.errors import InputError, suggestion
from systems.expressions.graph import Node, Operand, apply, clip, constant

Activation = Callable[[Node], Node]


def leaky_relu(x: Node, slope: Operand) -> Node:
    return apply("mul", x, slope) + apply("relu", x) * apply("sub", 1, slope)


def elu(x: Node, alpha: float = 1.0) -> Node:
    below = apply("min", x, 0)
    curve = apply("exp", below) - 1
    return (x - below) + (curve if alpha == 1 else curve * alpha)


def selu(x: Node, alpha: float = 1.6732632423543772, gamma: float = 1.0507009873554805) -> Node:
    return elu(x, alpha) * gamma


def celu(x: Node, alpha: float = 1.0) -> Node:
    if alpha <= 0:
        raise InputError(f"its alpha is {alpha}, and only a positive one is supported.")
    below = apply("min", x, 0)
    return (x - below) + (apply("exp", below / alpha) - 1) * alpha


def softplus(x: Node, beta: float = 1.0) -> Node:
    return apply("softplus", x) if beta == 1 else apply("softplus", x * beta) / beta


def softsign(x: Node) -> Node:
    return x / (apply("abs", x) + 1)


def silu(x: Node, alpha: float = 1.0) -> Node:
    return x * apply("sigmoid", x if alpha == 1 else x * alpha)


def mish(x: Node) -> Node:
    return x * apply("tanh", apply("softplus", x))


def gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "none":
        gate = apply("erf", x / apply("sqrt", 2))
    elif approximate == "tanh":
        gate = apply("tanh", (x + x**3 * 0.044715) * apply("sqrt", 2 / constant(math.pi)))
    else:
        raise InputError(f"its approximation '{approximate}' is neither 'none' nor 'tanh'.")
    return x * 0.5 * (gate + 1)


def hard_sigmoid(x: Node) -> Node:
    return clip(x / 6 + 0.5, 0, 1)


def hard_swish(x: Node) -> Node:
    return x * hard_sigmoid(x)


# PyTorch's softplus returns x itself where beta * x is above this default threshold.
SOFTPLUS_THRESHOLD = 20
SOFTPLUS_NOTE = (
    "Softplus is taken as log(1 + exp(x)) everywhere. PyTorch switches to x above a threshold, "
    "which differs by less than 2.1e-9, divided by its beta."
)

_PLAIN: dict[str, Activation] = {
    "linear": lambda x: x,
    **{op: partial(apply, op) for op in ("tanh", "sigmoid", "relu", "softplus", "sin", "cos")},
    "elu": elu,
    "selu": selu,
    "silu": silu,
    "gelu": gelu,
    "gelu_tanh": partial(gelu, approximate="tanh"),
    "mish": mish,
    "softsign": softsign,
    "satlin": lambda x: clip(x, 0, 1),
    "satlins": lambda x: clip(x, -1, 1),
}
_SYNONYMS = {
    "identity": "linear",
    "purelin": "linear",
    "tansig": "tanh",
    "logsig": "sigmoid",
    "poslin": "relu",
    "swish": "silu",
    "elliotsig": "softsign",
    "hardtanh": "satlins",
    "relu1": "satlin",
    "relu2": "satlins",
    "none": "linear",
    "affine": "linear",
    "sine": "sin",
    "logistic": "sigmoid",
    "leakyrelu": "leaky_relu",
}
_WITH_NUMBER: dict[str, Callable[[Node, float], Node]] = {
    "leaky_relu": leaky_relu,
    "elu": elu,
    "sin": lambda x, frequency: apply("sin", x * frequency),
}


def named(text: str) -> Activation:
    """The activation that a user or a file names, such as "tanh" or "leaky_relu(0.01)"."""
    name, bracket, rest = text.strip().lower().partition("(")
    name = _SYNONYMS.get(name, name)
    if not bracket and name in _PLAIN:
        return _PLAIN[name]
    if name not in _WITH_NUMBER:
        hint = suggestion(name, [*_PLAIN, "leaky_relu(0.01)"])
        raise InputError(f"'{text}' is not a known activation. {hint}")
    try:
        number = float(rest.removesuffix(")"))
    except ValueError:
        raise InputError(
            f"'{text}' needs its slope, since libraries differ in it. Write {name}(0.01)."
        ) from None
    return lambda x: _WITH_NUMBER[name](x, number)


def _parts(text: str) -> tuple[str, str]:
    """The name and the number in a text such as "<class 'torch.nn.ELU'>" or "LeakyReLU(0.2)"."""
    head, _, arguments = text.lower().partition("(")
    name = head.rpartition(".")[2].strip(" '>")
    number = re.search(r"-?[0-9]*\.?[0-9]+(e-?[0-9]+)?", arguments)
    return _SYNONYMS.get(name, name), number[0] if number else ""


def is_activation(text: str) -> bool:
    """Whether a text in a file names an activation."""
    return _parts(text)[0] in _PLAIN.keys() | _WITH_NUMBER.keys()


def describes(text: str, activation: str) -> bool:
    """Whether a text in a file could mean `activation`. The text may leave out a slope."""
    name, number = _parts(text)
    other_name, other_number = _parts(activation)
    return name == other_name and (not number or float(number) == float(other_number or 1))


def from_class_name(text: str) -> str:
    """The activation that a class of torch.nn has with its default arguments, or "" if unknown."""
    name, _ = _parts(text)
    if not text.startswith("<class 'torch.nn.") or not is_activation(text):
        return ""
    return "leaky_relu(0.01)" if name == "leaky_relu" else name
