"""Break the tube in one way at a time, and print whether a check notices.

Run it with NUMBA_DISABLE_JIT=1, so that each faulty copy runs at once, as plain Python.
"""

import importlib
import math
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import SimpleNamespace

import numpy as np

TAPE, LINES, FORMS = "tubes/tape.py", "tubes/tangents.py", "tubes/forms.py"
SUMS, STEP = "tubes/ellipsoids.py", "tubes/step.py"
PLANS, MODEL, CLAIMS = "lookahead/plans.py", "lookahead/model.py", "theory/lookahead.py"

# What is wrong: the file, its right text, the faulty text, the check, and its arguments.
FAULTS = {
    "dropped cubic term of a sine": (
        LINES,
        " + radius * radius * radius / 6",
        "",
        "operation",
        "sin",
    ),
    "flipped curvature of a cosine": (LINES, "value - shift", "value + shift", "operation", "cos"),
    "halved gap of a kink": (LINES, "half_gap = 0.5", "half_gap = 0.25", "operation", "abs"),
    "curvature of exp at the centre": (LINES, "exp(high) *", "exp(centre) *", "operation", "exp"),
    "missed pole": (LINES, "(radius / near) / near", "0.0", "operation", "div"),
    "dropped jump": (LINES, "np.sign(high)", "np.sign(low)", "operation", "sign"),
    "root of a negative number": (
        TAPE,
        " and min(p, q, r) >= 0",
        "",
        "operation",
        "root of a difference",
    ),
    "wrong side of the branch cut": (TAPE, "(-4.0, 4.0)", "(4.0, -4.0)", "operation", "atan2"),
    "product taken for a square": (
        TAPE,
        "self.emit(PRODUCT, a, b)",
        "self.emit(SQUARE if a == b else PRODUCT, a, b)",
        "distinct_errors",
    ),
    "dropped remainder of a product": (
        FORMS,
        "radius_b - 0.5 *",
        "radius_b - 0.9 *",
        "operation",
        "mul",
    ),
    "dropped error of an argument": (
        FORMS,
        "carried + remainder",
        "remainder",
        "operation",
        "nested",
    ),
    "dropped rounding": (
        FORMS,
        "carried + remainder + EPS * (abs(value) + size)",
        "remainder",
        "operation",
        "layer",
    ),
    "halved gap between branches": (
        FORMS,
        "else 0.5 * (abs",
        "else 0.25 * (abs",
        "operation",
        "where",
    ),
    "undefined switch ignored": (
        FORMS,
        "0.0 * forms[switch, RADIUS]",
        "0.0",
        "operation",
        "undefined switch",
    ),
    "shapes added without weights": (
        SUMS,
        " * weights[k]\n",
        "\n",
        "some_plan_is_a_tube",
        "windy cart",
    ),
    "dropped disturbance": (
        SUMS,
        "+= box[i] * box[i]",
        "+= 0.2 * box[i] * box[i]",
        "some_plan_is_a_tube",
        "windy cart",
    ),
    "dropped padding of a state": (
        STEP,
        " + states[PADDING, i]",
        "",
        "some_plan_is_a_tube",
        "cart",
    ),
    "overstated feedback": (
        STEP,
        "COEFFICIENTS + j] = entry",
        "COEFFICIENTS + j] = 1.5 * entry",
        "some_plan_is_a_tube",
        "windy cart",
    ),
    "no space for the feedback": (
        STEP,
        "low + math.sqrt(squares), high - math.sqrt(squares)",
        "low, high",
        "false_cores",
    ),
    "skipped last constraint": (
        STEP,
        "ADVANCED if met == len(excess)",
        "ADVANCED if met >= len(excess) - 1",
        "false_cores",
    ),
    "skipped domain": (STEP, "    met = 0\n", "    met = n\n", "false_cores"),
    "partly terminal stage": (
        STEP,
        "upper(forms, model.layout[1])",
        "lower(forms, model.layout[1])",
        "false_cores",
    ),
    "unsafe terminal stage": (STEP, "met >= n + model.layout[0] and ", "", "false_cores"),
    "centre alone in the core": (
        STEP,
        "stage.factor[i, k] if k <= i",
        "0.0 if k <= i",
        "false_cores",
    ),
    "offset from the core dropped": (STEP, "[i, -1] = offset[i]", "[i, -1] = 0.0", "false_cores"),
    "flipped feedback": (STEP, "value += stage.gain", "value -= stage.gain", "kept_plan_alone"),
    "kept plan followed blindly": (STEP, "<= PASSING", "<= np.inf", "a_jump_ends_the_plan"),
    "violation forgotten": (
        PLANS,
        "            violated = index\n",
        "            pass\n",
        "false_cores",
    ),
    "trial written over the kept plan": (
        PLANS,
        "int(1 - machine",
        "int(machine",
        "hostile_run",
        "windy cart",
    ),
    "plan that stays at its stage": (PLANS, "cursor[STAGE] = index + 1", "pass", "kept_plan_alone"),
    "parameter held at its middle": (
        FORMS,
        "0.5 * (high - low) if each",
        "0.0 if each",
        "some_plan_is_a_tube",
        "curved",
        (0.5, -0.8),
    ),
    "constraints on the reading": (
        CLAIMS,
        "at(h, start) for",
        "at(h, list(readings.values())) for",
        "false_cores",
    ),
    "samples alone checked": (
        CLAIMS,
        "at(h, path) for",
        "at(h, start) for",
        "overshoot_between_samples",
    ),
}

RELOADED = ("proofs.tubes.", "certify.runtime.lookahead.", "certify.theory.lookahead")
CHECKS = "tests.certify.runtime.lookahead.soundness"
# As compiled, these give NaN where Python's own raise an error.
LIKE_C = SimpleNamespace(**vars(math) | {"pow": np.power, "log": np.log, "exp": np.exp})


def notices(file, right, wrong, check, *arguments):
    original = SourceFileLoader.get_code
    replaced = []

    def get_code(loader, name):
        if not Path(loader.path).as_posix().endswith(file):
            return original(loader, name)
        text = Path(loader.path).read_text(encoding="utf-8")
        replaced.append(text.count(right))
        return compile(text.replace(right, wrong), loader.path, "exec")

    for name in list(sys.modules):
        if name.startswith((*RELOADED, CHECKS)) and not name.endswith("bundle"):
            package, _, module = name.rpartition(".")
            vars(sys.modules[package]).pop(module, None)
            del sys.modules[name]
    SourceFileLoader.get_code = get_code
    try:
        checks = importlib.import_module(CHECKS)
    finally:
        SourceFileLoader.get_code = original
    assert replaced == [1], f"{right!r} is not in {file} exactly once"
    vars(sys.modules["proofs.tubes.tangents"]).update(math=LIKE_C, max=lambda *x: np.max(x))
    sys.modules["certify.runtime.lookahead.planner"].typed = lambda kernel, *_: kernel
    try:
        with np.errstate(all="ignore"):
            getattr(checks, check)(*arguments)
    except AssertionError:
        return True
    return False


if __name__ == "__main__":
    for check in {fault[3:] for fault in FAULTS.values()}:
        if notices(FORMS, "HUGE =", "HUGE =", *check):
            print(f"false alarm: {check}")
    for name, fault in FAULTS.items():
        print(f"{'caught' if notices(*fault) else 'missed'}: {name}")
