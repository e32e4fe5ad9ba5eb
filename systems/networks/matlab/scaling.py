"""The scaling that MATLAB files store beside their weights. None is ever left out silently."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.networks.dense import (
    Scaling,
    clipping,
    constants,
    divisors,
    real,
    shown,
    standardising,
)
from systems.networks.tensors import Array

# The steps that come before the first layer, and those that come after the last.
Sides = tuple[list[Scaling], list[Scaling]]

_STEP = re.compile(r"([xy])1_step([0-9])(?:_(\w+))?")
_SIDE = re.compile(
    r"(?:ps_?)?(?:(x|in|inputs?)|y|t|out|outputs?|targets?)_?(?:ps|settings|scaling)?", re.I
)
# The fields that mapminmax, mapstd and removeconstantrows put in their settings.
_SETTING = re.compile(
    r"name|[xy](rows|min|max|range|mean|std|offset)|gain|no_change|max_range|keep|remove|value"
    r"|constants"
)


class Variables(dict[str, Any]):
    """The variables of a file that have not been used yet."""

    def take(self, name: str) -> Any:
        if name not in self:
            raise InputError(f"has no variable {name}. Save it with the weights.")
        return self.pop(name)


def loose_scaling(variables: Variables, inputs: int) -> Sides:
    """Take the scaling out of the variables that remain beside the weights."""
    before: list[Scaling] = []
    after: list[Scaling] = []
    if "means_for_scaling" in variables:
        limits = [
            key for side in ("min", "max") for key in variables if key.startswith(f"{side}_in")
        ]
        if [key[:3] for key in limits] == ["min", "max"]:
            before.append(clipping(*(real(key, variables.take(key)) for key in limits)))
        keys = ("means_for_scaling", "range_for_scaling")
        means, ranges = (real(key, variables.take(key)) for key in keys)
        ahead, after = standardising(means, ranges, inputs)
        before.append(ahead)
    steps: dict[tuple[str, int], dict[str, Any]] = {}
    for name, value in list(variables.items()):
        if (match := _STEP.fullmatch(name)) and (match[3] or isinstance(value, dict)):
            fields = {match[3]: value} if match[3] else value
            steps.setdefault((match[1], int(match[2])), {}).update(fields)
        elif (match := _SIDE.fullmatch(name)) and _is_settings(value):
            if (key := ("x" if match[1] else "y", 0)) in steps:
                raise InputError(f"{name} is a second scaling of the same values. Keep one.")
            steps[key] = value
            fields = value
        else:
            continue
        # A field that MATLAB would not have written stays behind, to be accounted for.
        others = {key: item for key, item in fields.items() if not _SETTING.fullmatch(key)}
        if not others:
            del variables[name]
        elif isinstance(value, dict):
            variables[name] = others
    for side, number in sorted(steps):
        if side == "x":
            before += _step(steps[side, number], reverse=False)
        else:
            after = _step(steps[side, number], reverse=True) + after
    return before, after


def object_scaling(variables: Variables) -> Sides:
    """The processing functions of a `network` object."""
    inputs, outputs = (
        value if isinstance(value := variables.take(key), list) else [value]
        for key in ("inputs", "outputs")
    )
    ends = [at for at, part in enumerate(outputs) if isinstance(part, dict)]
    if len(inputs) != 1 or not isinstance(inputs[0], dict) or ends != [len(outputs) - 1]:
        raise InputError("it must have one input, and one output, from its last layer.")
    return _processing(inputs[0], reverse=False), _processing(outputs[-1], reverse=True)[::-1]


def _processing(end: Mapping[str, Any], *, reverse: bool) -> list[Scaling]:
    names, settings = (end.get(key) for key in ("processFcns", "processSettings"))
    if not isinstance(names, list) or not isinstance(settings, list) or len(names) != len(settings):
        raise InputError("its processFcns have no settings. Train or configure it, then save it.")
    steps = []
    for name, fields in zip(names, settings, strict=True):
        known = isinstance(name, str) and name in ("mapminmax", "mapstd", "removeconstantrows")
        if not isinstance(fields, dict) or not (known or _changes_nothing(fields)):
            raise InputError(f"its processing function {name} is not supported.")
        steps += _step(fields, reverse=reverse)
    return steps


def _is_settings(value: Any) -> bool:
    return isinstance(value, dict) and bool({"xoffset", "xmin", "xmean", "keep"} & value.keys())


def _changes_nothing(fields: Mapping[str, Any]) -> bool:
    flag = fields.get("no_change")
    return isinstance(flag, np.ndarray) and flag.size == 1 and bool(flag.any())


def _step(fields: Mapping[str, Any], *, reverse: bool) -> list[Scaling]:
    """One of mapminmax, mapstd and removeconstantrows, from its settings."""

    def field(name: str) -> Array:
        return real(f"the setting {name}", fields.get(name)).ravel().astype(np.float64)

    if _changes_nothing(fields):
        return []
    if "keep" in fields:
        if reverse or "xrows" not in fields:
            raise InputError("it removes constant rows in a way that sacbf cannot follow.")
        keep = field("keep").clip(0, 2**31)
        rows = int(field("xrows")[0])
        return [Scaling(f"only inputs {shown(keep)}", lambda x: graph.select(x, keep - 1), rows)]
    is_std = "ymean" in fields
    start = field("ymean" if is_std else "ymin")
    # The gain is (top[0] - top[1]) / (bottom[0] - bottom[1]), unless it is stored itself.
    zero = 0 * start
    if "gain" in fields:
        offset = field("xoffset")
        top = (field("gain"), zero)
        bottom = None
    elif is_std:
        offset = field("xmean")
        top = (field("ystd"), zero)
        bottom = (field("xstd"), zero)
    else:
        offset = field("xmin")
        top = (field("ymax"), start)
        bottom = (field("xmax"), offset)

    def gain(x: Node) -> Node:
        """The differences stay nodes, since working them out here would round."""
        if bottom is None:
            return divisors(x, top[0])
        rise, run = (constants(x, high) - constants(x, low) for high, low in (top, bottom))
        for high, low in (top, bottom):
            divisors(x, high - low)
        return rise / run

    def apply(x: Node) -> Node:
        if reverse:
            return (x - constants(x, start)) / gain(x) + constants(x, offset)
        return (x - constants(x, offset)) * gain(x) + constants(x, start)

    slope = shown(top[0]) if bottom is None else "gain"
    formula = (
        f"(y − {shown(start)}) / {slope} + {shown(offset)}"
        if reverse
        else f"(x − {shown(offset)}) · {slope} + {shown(start)}"
    )
    if bottom is not None:
        formula += f", where the gain takes {shown(bottom[0])} to {shown(top[0])}"
    return [Scaling(f"{'mapstd' if is_std else 'mapminmax'}, {formula}", apply)]
