"""A SymPy expression as the text of a problem file. SymPy itself is never imported here.

SymPy's own printer shortens floats and spells some functions differently, so it is not used.
"""

from typing import Any

from systems.errors import InputError
from systems.expressions.functions import EQUIVALENTS, FUNCTIONS
from systems.expressions.parser import NAME

_SPELLINGS = {"Abs": "abs", "Min": "min", "Max": "max"}
_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # How tightly a text binds.


def is_sympy(value: Any) -> bool:
    return any(
        kind.__name__ == "Basic" and kind.__module__.startswith("sympy.")
        for kind in type(value).__mro__
    )


def sympy_text(expression: Any) -> str:
    try:
        return _written(expression)[0]
    except RecursionError:
        raise InputError("is nested too deeply. Name its parts under `define`.") from None


def _operand(expression: Any, binding: int) -> str:
    text, own = _written(expression)
    return text if own >= binding else f"({text})"


def _written(expression: Any) -> tuple[str, int]:
    kind = type(expression).__name__
    args = expression.args
    if not args:
        return _atom(expression, kind)
    if kind == "Add":
        return " + ".join(_operand(arg, _SUM) for arg in args).replace("+ -", "- "), _SUM
    if kind == "Mul" and _written(args[0])[0] == "-1":
        return "-" + "*".join(_operand(arg, _POWER) for arg in args[1:]), _PRODUCT
    if kind == "Mul":
        rest = (_operand(arg, _POWER) for arg in args[1:])
        return "*".join([_operand(args[0], _PRODUCT), *rest]), _PRODUCT
    if kind == "Pow":
        return f"{_operand(args[0], _ATOM)}**{_operand(args[1], _ATOM)}", _POWER
    if expression.is_Relational and expression.rel_op in ("<", "<=", ">", ">="):
        return f" {expression.rel_op} ".join(map(sympy_text, args)), _PRODUCT
    if kind in ("And", "Or"):
        return f" {kind.lower()} ".join(_operand(arg, _PRODUCT) for arg in args), _SUM
    if kind == "Piecewise":
        return _piecewise(args), _ATOM
    if kind == "Heaviside":
        x, at_zero = sympy_text(args[0]), sympy_text(args[1]) if args[1:] else "0.5"
        return f"where({x} > 0, 1, where({x} < 0, 0, {at_zero}))", _ATOM
    if kind == "Indexed" or not (expression.is_Function or kind in _SPELLINGS):
        raise InputError(f"SymPy's {kind} has no form in a problem. Write it in other functions.")
    name = _SPELLINGS.get(kind, kind)
    is_users_own = type(type(expression)).__name__ == "UndefinedFunction"  # It names a network.
    if name not in FUNCTIONS and not is_users_own:
        hint = EQUIVALENTS.get(name.casefold(), f"Write it in {', '.join(FUNCTIONS)}.")
        raise InputError(f"SymPy's {kind} has no form in a problem. {hint}")
    return f"{_name(name)}({', '.join(map(sympy_text, args))})", _ATOM


def _atom(expression: Any, kind: str) -> tuple[str, int]:
    if expression.is_Symbol and expression.name != "pi" and not expression.is_Dummy:
        return _name(expression.name), _ATOM
    if kind in ("Pi", "Exp1"):
        return ("pi" if kind == "Pi" else "exp(1)"), _ATOM
    if expression.is_Rational and expression.q != 1:
        return f"{expression.p}/{expression.q}", _PRODUCT
    if expression.is_Integer or expression.is_Float:
        text = str(expression) if expression.is_Integer else repr(float(expression))
        return text, _PRODUCT if text.startswith("-") else _ATOM
    raise InputError(f"SymPy's {expression} is not a finite real number, or a name that is free.")


def _name(name: str) -> str:
    """A symbol may be called anything, and a name such as `a+b` would be parsed as a sum."""
    if not NAME.fullmatch(name):
        raise InputError(f"the symbol '{name}' is not a name. Use letters, digits and _.")
    return name


def _piecewise(pieces: tuple[Any, ...]) -> str:
    *earlier, (last, otherwise) = (piece.args for piece in pieces)
    if type(otherwise).__name__ != "BooleanTrue":
        raise InputError("a Piecewise must cover every case. End it with (value, True).")
    text = sympy_text(last)
    for value, condition in reversed(earlier):
        text = f"where({sympy_text(condition)}, {sympy_text(value)}, {text})"
    return text
