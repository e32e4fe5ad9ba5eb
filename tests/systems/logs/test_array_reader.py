import io

import numpy as np
import pytest
from scipy.io import savemat

from systems.errors import InputError
from systems.io.matlab import read_mat
from systems.logs import load_log, loading
from tests.systems.builders import cart_runs, fuzz, named_problem, problem_of

CART = problem_of()
X, U = cart_runs(3, 5)
STATES, INPUTS, NEXT = X[:, :-1].reshape(-1, 2), U.reshape(-1, 1), X[:, 1:].reshape(-1, 2)
EPISODES = np.repeat([0, 1, 2], 5)


def cells(items):
    array = np.empty(len(items), dtype=object)
    for at, item in enumerate(items):
        array[at] = item
    return array


def save(folder, kind, arrays):
    path = folder / f"log.{kind}"
    if kind == "npz":
        np.savez_compressed(path, **arrays)
    else:
        savemat(path, arrays, do_compression=kind == "mat")
    return path


LAYOUTS = {
    "matrices": {"states": STATES, "inputs": INPUTS, "next_states": NEXT, "episode": EPISODES + 7},
    "transposed": {"X": STATES.T, "U": INPUTS.T, "Xnext": NEXT.T, "run": EPISODES},
    "offline RL": {
        "observations": STATES,
        "actions": INPUTS[:, 0],
        "next_observations": NEXT,
        "terminals": np.zeros(15, bool),
        "timeouts": np.arange(15) % 5 == 4,
    },
    "by name": {
        **dict(zip(["v", "p", "v_next", "p_next"], [*STATES.T[::-1], *NEXT.T[::-1]], strict=True)),
        "a": INPUTS,
        "episode": np.array(list("abc"))[EPISODES],
    },
    "episodes": {"states": X, "inputs": U, "t": np.arange(6) / 10, "episodes": 3},
    "episodes by name": {"p": X[..., 0], "v": X[..., 1], "a": U[..., 0]},
    "episodes of transitions": {"x": X[:, :-1], "u": U, "x_next": X[:, 1:]},
}
MATLAB_LAYOUTS = {
    "cells": {"x": cells(X), "u": cells(U)},
    "struct": {"log": LAYOUTS["matrices"]},
    "structs": {"runs": np.array(list(zip(X, U, strict=True)), dtype=[("x", "O"), ("u", "O")])},
}


@pytest.mark.parametrize(
    ("kind", "layout"),
    [("npz", name) for name in LAYOUTS] + [("mat", name) for name in LAYOUTS | MATLAB_LAYOUTS],
)
def test_each_layout_gives_the_same_transitions(tmp_path, kind, layout):
    log = load_log(save(tmp_path, kind, (LAYOUTS | MATLAB_LAYOUTS)[layout]), CART)
    np.testing.assert_equal(
        [log.states, log.inputs, log.next_states, log.episodes], [STATES, INPUTS, NEXT, EPISODES]
    )


def test_a_square_episode_is_laid_out_as_the_others(tmp_path):
    arrays = {"x": cells([X[0].T, X[1, :2].T]), "u": cells([U[0].T, U[1, :1].T])}
    np.testing.assert_equal(load_log(save(tmp_path, "mat", arrays), CART).next_states, NEXT[:6])


def test_a_matrix_may_have_the_name_of_one_state(tmp_path):
    path = save(tmp_path, "npz", {"x": X[0], "u": U[0]})
    np.testing.assert_equal(load_log(path, named_problem("xy", "u")).next_states, X[0, 1:])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"data": STATES}, "no array named states, nor one for each of p, v. It holds: data"),
        ({"x": STATES, "u": INPUTS[:9]}, "15 rows of states, but 9 of inputs"),
        ({"x": STATES, "u": INPUTS[:14], "x_next": NEXT}, "but 14 of inputs"),
        ({"x": np.ones((15, 3)), "u": INPUTS}, r"shape \[15, 3\]"),
        ({"x": X, "u": INPUTS}, "3 episode"),
        ({"p": X[0, :, 0], "v": X[0, 1:, 1], "a": U[0]}, "differ in length"),
        ({"x": STATES * 1j, "u": INPUTS}, "not an array of real numbers"),
        ({"x": cells(X), "u": cells(U)}, "could run code"),
        ({"x": np.where(X[1, 2, 1] == X, np.nan, X), "u": U}, "episode 2, step 3 .*column v"),
        ({"x": np.ones((0, 2)), "u": np.ones((0, 1))}, "no rows"),
        ({}, "no NumPy arrays"),
    ],
)
def test_a_misfit_is_explained(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        load_log(save(tmp_path, "npz", arrays), CART)


@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_expansion_is_limited(tmp_path, kind, monkeypatch):
    path = save(tmp_path, kind, {"x": np.zeros((10**5, 2)), "u": np.zeros(10**5)})
    monkeypatch.setattr(loading, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="expands beyond"):
        load_log(path, CART)


def test_matlab_values_come_back_as_scipy_wrote_them(tmp_path):
    values = {"cube": np.arange(24.0).reshape(2, 3, 4), "small": np.array([[-3]], np.int16)}
    values |= {"text": "Größe", "record": {"single": np.array([[0.1]], np.float32)}}
    path = save(tmp_path, "mat", values | {"rows": ["relu  ", "linear"], "complex": 1j})
    found = read_mat(io.BytesIO(path.read_bytes()), 2**20)
    np.testing.assert_equal(found, values | {"rows": ["relu", "linear"], "complex": None})


def test_matlabs_hdf5_format_gets_a_remedy(tmp_path):
    (tmp_path / "log.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(600))
    with pytest.raises(InputError, match="'-v7'"):
        load_log(tmp_path / "log.mat", CART)


@pytest.mark.parametrize("kind", ["npz", "mat", "uncompressed.mat"])
def test_a_damaged_log_reads_or_raises_input_error(tmp_path, kind):
    arrays = {"x": X[:, :2], "u": U[:, :1], "t": [0, 1]}
    if kind != "npz":
        arrays = {"log": {"x": cells(X[:, :2]), "u": cells(U[:, :1]), "note": "text"}}
    fuzz(save(tmp_path, kind, arrays), lambda path: load_log(path, CART), 400)
