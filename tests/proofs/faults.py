"""Break the prover in one way at a time, and print whether a check notices.

With NUMBA_DISABLE_JIT=1 it breaks the kernel, whose copies then run at once, as plain Python.
Without, it breaks what stands on the kernel.
"""

import importlib
import shutil
import sys
import tempfile
from pathlib import Path

import numba

SOURCE = Path(__file__).parents[2] / "proofs"
# The modules that hold the checks.
CHECKS = "tests.proofs.soundness", "tests.proofs.relu_soundness", "tests.proofs.scenario_soundness"

# What is wrong: the file, its right text, the faulty text, and the check that should notice.
FAULTS = {
    "dropped remainder of a smooth function": (
        "taylor/smooth.py",
        "y[FRESH] = error + EPS",
        "y[FRESH] = EPS",
        "operation",
        "tanh",
    ),
    "halved interpolation error": (
        "taylor/smooth.py",
        "_INTERPOLATION = 0.065",
        "_INTERPOLATION = 0.03",
        "operation",
        "exp",
    ),
    "dropped remainder of a product": (
        "taylor/arithmetic.py",
        "y[FRESH] = dropped + EPS",
        "y[FRESH] = EPS",
        "operation",
        "mul",
    ),
    "dropped gap of a kink": (
        "taylor/arithmetic.py",
        "half + EPS * (abs(slope)",
        "EPS * (abs(slope)",
        "operation",
        "relu",
    ),
    "dropped residual of an argument": (
        "taylor/polynomial.py",
        "abs(slope) * x[RESIDUAL] + fresh",
        "fresh",
        "operation",
        "sin",
    ),
    "dropped remainder in the backward pass": (
        "taylor/backward.py",
        "(y[FRESH] + SLIP * y[RESIDUAL])",
        "SLIP * y[RESIDUAL]",
        "networks",
    ),
    "dropped rounding of a layer": (
        "taylor/layers.py",
        "gamma = 2 * (inputs + 2) * UNIT",
        "gamma = 0.0",
        "cancellation",
    ),
    "rounding to nearest": (
        "taylor/rounding.py",
        "where(residual <= 0, total, above(total))",
        "total",
        "operation",
        "add",
    ),
    "flipped sign of a square": (
        "taylor/polynomial.py",
        "constant += half",
        "constant -= half",
        "operation",
        "power 2",
    ),
    "flipped sign of a minimum's offset": (
        "taylor/arithmetic.py",
        "+ sign * half",
        "+ half",
        "operation",
        "min",
    ),
    "flipped sign of a multiplier": (
        "taylor/kernel.py",
        "lesser(proposed[premise], 0.0)",
        "0.5",
        "implications",
    ),
    "premise taken for false too soon": (
        "taylor/kernel.py",
        "(ranges[2 * premise] > 0)",
        "(ranges[2 * premise + 1] > 0)",
        "implications",
    ),
    "skipped claim": (
        "taylor/kernel.py",
        "range(premises, outputs.total)",
        "range(premises, premises + 1)",
        "implications",
    ),
    "missed peak of a sine": (
        "taylor/functions.py",
        "most = 1.0 if _may_hold(low, high, peak, 2 * np.pi) else",
        "most =",
        "operation",
        "sin",
    ),
    "missed pole": (
        "taylor/functions.py",
        "if _may_hold(low, high, np.pi / 2, np.pi):",
        "if False:",
        "operation",
        "tan",
    ),
    "missed inflection": (
        "taylor/functions.py",
        "3 * square), least > 0 or most < 0",
        "3 * square), not spans_zero",
        "landmarks",
        "tan",
    ),
    "halved curvature between scenarios": (
        "taylor/scenario_form.py",
        "-0.5 * _derivative",
        "-0.25 * _derivative",
        "known_excess",
        "crest",
    ),
    "curvature at the middle of the scenarios only": (
        "taylor/second_order.py",
        "np.outer([-1.0, 1.0]",
        "np.outer([0.0, 0.0]",
        "known_excess",
        "flat crest",
    ),
    "dropped gap below the scenarios": (
        "taylor/scenario_form.py",
        ' - graph.apply("relu", -most)',
        "",
        "known_excess",
        "beyond the bottom",
    ),
    "slope at one end of the gap only": (
        "taylor/scenario_form.py",
        "value + sizes[i] *",
        "value + 0 * sizes[i] *",
        "known_excess",
        "curved gap",
    ),
    "scenarios taken for a box": (
        "taylor/scenario_form.py",
        "== len({*corners})",
        "== len(corners)",
        "known_excess",
        "triangle",
    ),
    "another function in a scenario": (
        "taylor/scenario_form.py",
        "each[0] is q and ",
        "",
        "other_forms",
    ),
    "ignored undefined next state": (
        "taylor/scenario_form.py",
        ", *(0 * value for value in parts.reached)]",
        "]",
        "undefined_states",
    ),
    "flipped sign in a difference of networks": (
        "taylor/rewriting.py",
        "(1 - a * b)",
        "(1 + a * b)",
        "differences",
    ),
    "wrong factor in a difference of products": (
        "taylor/rewriting.py",
        "b.args[0] * gap(1)",
        "a.args[0] * gap(1)",
        "feature_differences",
    ),
    "flipped sign in a difference of cosines": (
        "taylor/rewriting.py",
        'else -graph.apply("sin", middle)',
        'else graph.apply("sin", middle)',
        "feature_differences",
    ),
    "dropped bias among cancelled terms": (
        "taylor/cancelling.py",
        "_sum([*parts, {(): graph.constant(bias)}])",
        "_sum(parts)",
        "cancelled_terms",
    ),
    "lost repeat of a term": (
        "taylor/cancelling.py",
        "total[factors] + coefficient if",
        "total[factors] if",
        "cancelled_terms",
    ),
    "sign taken as 1 at zero": (
        "taylor/jumps.py",
        "where(x > 0, 1.0,",
        "where(x >= 0, 1.0,",
        "jumps",
        "sign",
    ),
    "dropped jump of a floor": (
        "taylor/jumps.py",
        "where(jumps, 0.5 + EPS",
        "where(jumps, EPS",
        "jumps",
        "floor",
    ),
    "first branch taken at zero": (
        "taylor/jumps.py",
        "condition[LOW] > 0",
        "condition[LOW] >= 0",
        "jumps",
        "where",
    ),
    "halved gap between two branches": (
        "taylor/jumps.py",
        "0.5 * greater(-least, most)",
        "0.25 * greater(-least, most)",
        "jumps",
        "where",
    ),
    "undefined condition ignored": (
        "taylor/jumps.py",
        "half_gap + 0 * condition[RESIDUAL]",
        "where(half_gap > 0, half_gap, 0.0)",
        "undefined_branches",
    ),
    "ignored branch cut": (
        "taylor/jumps.py",
        "lower_half = rise[HIGH] < 0",
        "lower_half = rise[HIGH] <= 0",
        "jumps",
        "atan2",
    ),
    "error that cancels through a hull": (
        "taylor/forward.py",
        "y[at.FRESH] = x[at.RESIDUAL]\n    y[at.SLOPE_A] = 0.0",
        "y[at.FRESH] = 0.0\n    y[at.SLOPE_A] = 1.0",
        "error_terms",
    ),
    "error term left out of the backward pass": (
        "taylor/backward.py",
        "op <= opcodes.CONSTANT",
        "op <= opcodes.ERROR_TERM",
        "error_terms",
    ),
    "unexpanded variable fixed at one end": (
        "taylor/forward.py",
        "_error_leaf(y, given[data], given[variables + data])",
        "_error_leaf(y, given[data], given[data])",
        "unexpanded_variables",
    ),
    "dropped gaps of a whole network": (
        "taylor/relu_network.py",
        "y[at.FRESH] += fresh",
        "pass",
        "single_kinks",
    ),
    "dropped residual above a parabola": (
        "taylor/relu_network.py",
        "rising * (centre + rest)",
        "rising * centre",
        "single_kinks",
    ),
    "dropped residual below a parabola": (
        "taylor/relu_network.py",
        "(middle - z[REST]), -z[SLOPE] * (middle + z[REST])",
        "middle, -z[SLOPE] * middle",
        "single_kinks",
    ),
    "missed corner below a parabola": (
        "taylor/relu_network.py",
        "in (rest - centre, -rest - centre):",
        "in (rest - centre,):",
        "single_kinks",
    ),
    "missed peak above a parabola": (
        "taylor/relu_network.py",
        "abs(tilt) >= 2 * curve",
        "abs(tilt) >= 0",
        "single_kinks",
    ),
    "halved mixed terms of a parabola": (
        "taylor/relu_network.py",
        "multiply_add(scaled, z",
        "multiply_add(0.5 * scaled, z",
        "single_kinks",
    ),
    "dropped curvature of a network's input": (
        "taylor/relu_network.py",
        "= given[at.REST],",
        "= given[at.RESIDUAL],",
        "single_kinks",
    ),
    "dropped gap in a neuron's range": (
        "taylor/relu_network.py",
        "(slope * rest + half) * INFLATE",
        "slope * rest * INFLATE",
        "single_kinks",
    ),
    "residuals carried with the weights' signs": (
        "taylor/relu_network.py",
        "int(slot == REST)",
        "0",
        "single_kinks",
    ),
    "neuron taken for off too soon": (
        "taylor/relu_network.py",
        "on = centre + radius > 0",
        "on = centre > 0",
        "single_kinks",
    ),
    "wrong neuron listed as on": (
        "taylor/relu_network.py",
        "network.listed[count] = j\n        count += 1",
        "network.listed[count] = count\n        count += 1",
        "random_networks",
    ),
    "dropped rounding of a neuron's range": (
        "taylor/relu_network.py",
        "gamma * (network.magnitudes[layer] + abs(bias[j]))",
        "0.0",
        "rounding_in_networks",
    ),
    "dropped rounding of a network's slopes": (
        "taylor/relu_network.py",
        "_dot_product_error(outputs + 2) * sizes",
        "0.0",
        "rounding_in_networks",
    ),
    "ignored overflow in a network": (
        "taylor/relu_network.py",
        "where(largest <= HUGE, fresh, np.nan)",
        "fresh",
        "undefined_networks",
    ),
    "dropped residual of a network's input": (
        "taylor/relu_network.py",
        "y[at.RESIDUAL] += abs(slope) * given[at.RESIDUAL]",
        "pass",
        "errors_through_networks",
    ),
    "flipped slope of a network in the backward pass": (
        "taylor/relu_network.py",
        "y[at.ADJOINT] * own_shares[dims + j]",
        "-y[at.ADJOINT] * own_shares[dims + j]",
        "errors_through_networks",
    ),
    "dropped jump in the rounding of a sign": (
        "rounding_error.py",
        "error, 0.0, 2.0)",
        "error, 0.0, 0.0)",
        "rounding_at_jumps",
        "sign",
    ),
    "floor of a difference taken as exact": (
        "rounding_error.py",
        "if known[0] == _Accuracy.EXACT:",
        "if known[0] != _Accuracy.INEXACT:",
        "rounding_at_jumps",
        "floor",
    ),
    "dropped jump in the rounding of a where": (
        "rounding_error.py",
        " + _size(remainder)",
        "",
        "rounding_at_jumps",
        "where",
    ),
    "ignored branch cut in rounding": (
        "rounding_error.py",
        "if known[0] == _Accuracy.INEXACT:",
        "if False:",
        "rounding_at_jumps",
        "atan2",
    ),
    "skipped half of a box": (
        "tree.py",
        "= low[rows + 1, axes] =",
        "= low[rows + 1, axes] = high[rows + 1, axes] =",
        "searches",
    ),
    "skipped box": (
        "branch_and_bound/job.py",
        "closed = verdicts.closed",
        "closed = verdicts.closed | (np.arange(len(low)) == 1)",
        "searches",
    ),
    "stale leaves of a reused tree": (
        "branch_and_bound/search.py",
        "start.copy() if trusted else np.minimum(start, OPEN)",
        "start.copy()",
        "searches",
    ),
    "replay that believes the tree": (
        "replay.py",
        "if len((faulty := job.result()).nodes):",
        "if False:",
        "searches",
    ),
    "dropped error of a factor": (
        "rounding_error.py",
        "a * second + (b + second) * first",
        "a * second",
        "rounding_errors",
        "mul",
    ),
}

# Faults of the heuristics, in the same form. They may cost tightness, but never soundness.
HARMLESS = {
    "heuristics that overwrite all that they are given": (
        "taylor/heuristics.py",
        "    best = ceiling(outputs, total)\n",
        "    factors[0], factors[claim] = 5.0, 0.0\n"
        "    for index in range(outputs.total + 2):\n"
        "        summary(outputs, index)[POLYNOMIAL] = -9.0\n"
        "    return\n",
        "implications",
        0,
        160,
        0.3,
    ),
}


def is_compiled(module):
    return module.startswith(("proofs.taylor", "proofs.jit")) and not numba.config.DISABLE_JIT


def notices(folder, check, *arguments):
    for name in [name for name in sys.modules if name.split(".")[0] == "proofs"]:
        if not is_compiled(name):
            del sys.modules[name]
    for name in CHECKS:
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    modules = [importlib.import_module(name) for name in CHECKS]
    soundness = next(module for module in modules if hasattr(module, check))
    assert Path(sys.modules["proofs"].__file__).is_relative_to(folder)
    try:
        getattr(soundness, check)(*arguments)
    except AssertionError:
        return True
    return False


def faults(in_kernel):
    every = FAULTS | HARMLESS
    return {name: each for name, each in every.items() if each[0].startswith("taylor") == in_kernel}


def main():
    importlib.import_module("proofs.taylor.bounder")
    sys.dont_write_bytecode, chosen = True, faults(bool(numba.config.DISABLE_JIT))
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(SOURCE, Path(folder, "proofs"), ignore=lambda *_: ["__pycache__"])
        sys.path.insert(0, folder)
        for check in sorted({fault[3:] for fault in chosen.values()}):
            if notices(folder, *check):
                print(f"false alarm: {check}")
        for name, (file, right, wrong, *check) in chosen.items():
            text = (copy / file).read_text(encoding="utf-8")
            assert text.count(right) == 1, f"{name}: {right!r} is not in {file} exactly once"
            (copy / file).write_text(text.replace(right, wrong), encoding="utf-8")
            print(f"{'caught' if notices(folder, *check) else 'missed'}: {name}")
            (copy / file).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
