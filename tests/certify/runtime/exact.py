"""A graph's real value, by mpmath at 200 bits."""

import operator

import mpmath

from systems.expressions.graph import walk

mp = mpmath.mp.clone()
mp.prec = 200

FUNCTIONS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(mp, name) for name in ("sqrt", "exp", "log", "power", "erf")},
    **{name: getattr(mp, name) for name in ("sin", "cos", "tan", "atan", "tanh")},
    "div": operator.truediv,
    "min": min,
    "max": max,
    "sign": mp.sign,
    "floor": mp.floor,
    "atan2": mp.atan2,
    "where": lambda c, a, b: a if c > 0 else b,
    "relu": lambda x: max(x, 0),
    "sigmoid": lambda x: 1 / (1 + mp.exp(-x)),
    "softplus": lambda x: max(x, 0) + mp.log1p(mp.exp(-abs(x))),
}


def exact(output, names, point):
    given, values = dict(zip(names, point, strict=True)), {}
    for node in walk([output]):
        args = [values[arg] for arg in node.args]
        if node.op == "variable":
            value = [mp.mpf(given[node.name])]
        elif node.op == "constant":
            value = [mp.mpf(x) for x in node.data[0]]
        elif node.op == "affine":
            value = [mp.fdot(row, args[0]) + bias for row, bias in zip(*node.data, strict=True)]
        elif node.op == "select":
            value = [args[0][index] for index in node.data[0]]
        elif node.op == "concat":
            value = [x for part in args for x in part]
        else:
            value = list(map(FUNCTIONS[node.op], *args))
        values[node] = value
    return values[output][0]
