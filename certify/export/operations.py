"""Each operation of the tape in C. min, max and relu keep a NaN, as the Python filter's do."""

from collections.abc import Iterable

# The value of one element, from its arguments a and b.
_FORMULAS = {
    "copy": "a",
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "div": "a / b",
    "min": "a <= b || a != a ? a : b",
    "max": "a >= b || a != a ? a : b",
    "power": "b == 2.0 ? a * a : pow(a, b)",
    "neg": "-a",
    "abs": "fabs(a)",
    "relu": "a < 0.0 ? 0.0 : a",
    "sigmoid": "0.5 + 0.5 * from_quarter(quarter(0.5 * a))",
    "softplus": "(a > 0.0 ? a : 0.0) + log1p(exp(-fabs(a)))",
    **{name: f"{name}(a)" for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "erf")},
}
_BINARY = ("add", "sub", "mul", "div", "min", "max", "power")
_EACH = "for (long i = 0; i < now->width; i++)"


def cases(names: Iterable[str]) -> str:
    """The cases of the interpreter's switch."""
    lines = []
    for name in names:
        lines += [f"case OP_{name.upper()}:", *(f"    {line}" for line in [*_body(name), "break;"])]
    return "\n".join(" " * 8 + line for line in lines)


def _body(name: str) -> list[str]:
    if name == "constant":
        return [f"{_EACH} values[now->result + i] = NUMBERS[now->place + i];"]
    if name == "tanh":
        return ["tanh_layer(values + now->result, values + now->first, now->width);"]
    if name == "affine":
        return [
            "affine(values + now->result, values + now->first, NUMBERS + now->place, now->width,",
            "       now->second);",
        ]
    second = ", b = values[now->second + i]" if name in _BINARY else ""
    return [
        f"{_EACH} {{",
        f"    const double a = values[now->first + i]{second};",
        f"    values[now->result + i] = {_FORMULAS[name]};",
        "}",
    ]
