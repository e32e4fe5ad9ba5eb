"""Networks in MATLAB's files and in the NNet format, which both store scaling."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from systems.errors import InputError
from systems.networks import load_network
from tests.systems.builders import fuzz

RNG = np.random.default_rng(0)
W1, B1, W2, B2 = (RNG.normal(size=shape) for shape in [(4, 2), (4, 1), (1, 4), (1, 1)])
POINTS = RNG.uniform(100, 200, (20, 2))
EMPTY = np.zeros((0, 0))


def bare(x, activation=np.tanh):
    return (W2 @ activation(W1 @ x.T + B1) + B2).T


def relu(x):
    return np.maximum(x, 0)


def cells(*items, shape=-1):
    array = np.empty(len(items), dtype=object)
    for at, item in enumerate(items):
        array[at] = item
    return array.reshape(shape)


CELLS = {"W": cells(W1, W2), "b": cells(B1, B2)}
NUMBERED = {"IW1_1": W1, "b1": B1, "LW2_1": W2, "b2": B2}
SHALLOW = {
    "IW": cells(W1, EMPTY),
    "LW": cells(EMPTY, EMPTY, W2, EMPTY, shape=(2, 2)),
    "b": CELLS["b"],
}
# Inputs from 100 to 200, and outputs from 0 to 50.
INPUT = {"xoffset": [100, 100], "gain": [0.02, 0.02], "ymin": -1}
OUTPUT = {"xoffset": 0, "gain": 0.04, "ymin": -1}
SCALED = (bare((POINTS - 150) / 50) + 1) * 25


def network_object(**changes):
    fields = SHALLOW | {
        "layers": cells(
            *({"transferFcn": f, "netInputFcn": "netsum"} for f in ("tansig", "purelin"))
        ),
        "inputs": cells(
            {
                "processFcns": cells("removeconstantrows", "mapminmax"),
                "processSettings": cells({"keep": [1, 2], "xrows": 2}, INPUT | {"no_change": 0}),
            }
        ),
        "outputs": cells(
            EMPTY, {"processFcns": cells("mapminmax"), "processSettings": cells(OUTPUT)}
        ),
        "inputWeights": cells({"delays": 0, "weightFcn": "dotprod"}, EMPTY),
        "performParam": {"normalization": "none"},
        **changes,
    }
    record = np.empty((1, 1), dtype=[(name, object) for name in fields])
    record[0, 0] = tuple(fields.values())
    return {"net": MatlabObject(record, "network")}


@pytest.fixture
def read(tmp_path):
    def read(variables, **options):
        savemat(tmp_path / "net.mat", variables)
        return load_network(tmp_path / "net.mat", **options)

    return read


@pytest.mark.parametrize(
    "variables",
    [
        CELLS | {"act_fcns": ["relu  ", "linear"], "number_of_layers": 2, "max_layer_size": 4},
        {"network": CELLS | {"activation_fcns": cells("poslin", "purelin")}},
        CELLS
        | {"W": cells(W1[..., None, None], W2[..., None, None]), "act_fcns": ["ReLU", "Linear"]},
        CELLS | {"act": cells("relu", "linear")},
        {"W1": W1.T, "b1": B1.T, "W2": W2.T, "b2": B2, "activations": ["relu", "linear"]},
    ],
)
def test_a_file_that_names_its_activations(read, variables):
    np.testing.assert_allclose(read(variables)(POINTS), bare(POINTS, relu))
    assert read(variables, activation="poslin").node is read(variables).node
    with pytest.raises(InputError, match="differ from those stated"):
        read(variables, activation="tanh")


@pytest.mark.parametrize("variables", [CELLS, NUMBERED, SHALLOW])
def test_an_activation_is_never_guessed(read, variables):
    network = read(variables, activation="tansig")
    np.testing.assert_allclose(network(POINTS / 99), bare(POINTS / 99))
    assert "no input or output scaling" in network.notes[-1]
    with pytest.raises(InputError, match="does not say which activation"):
        read(variables)


@pytest.mark.parametrize(
    "variables",
    [
        network_object(),
        NUMBERED | {"x1_step1": INPUT, "y1_step1": OUTPUT},
        NUMBERED | {f"x1_step1_{k}": v for k, v in INPUT.items()} | {"ps_output": OUTPUT},
        SHALLOW
        | {"input_settings": {"xmin": [100, 100], "xmax": [200, 200], "ymin": -1, "ymax": 1}}
        | {"output_settings": {"xmean": 25, "xstd": 25, "ymean": 0, "ystd": 1}},
        CELLS | {"means_for_scaling": [150, 150, 25], "range_for_scaling": [50, 50, 25]},
    ],
)
def test_stored_scaling_gives_physical_units(read, variables):
    network = read(variables, activation="tansig")
    np.testing.assert_allclose(network(POINTS), SCALED, rtol=1e-12)
    for side in ("input", "output"):
        assert any(f"{side} scaling is applied" in note for note in network.notes)
    unscaled = read(variables, activation="tansig", scaling=False)
    np.testing.assert_allclose(unscaled(POINTS / 99), bare(POINTS / 99))
    assert any("left out" in note for note in unscaled.notes)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (CELLS | {"scale_factor": 11}, "scale_factor, which may be scaling"),
        (CELLS | {"PS": INPUT}, "PS.ymin, which may be scaling"),
        (CELLS | {"x1_step1": INPUT | {"gain": [1, 2, 3]}}, "3 numbers for 2 values"),
        (CELLS | {"y1_step1": OUTPUT | {"gain": 0}}, "divides by zero"),
        (CELLS | {"x1_step1": INPUT | {"limit": 3}}, r"x1_step1\.limit, which may be scaling"),
        (CELLS | {"more": cells(1, cells({"std": 3}))}, r"more\.1\.0\.std, which may be scaling"),
        (CELLS | {"act": "relu"}, "act, which names another activation"),
        (CELLS | {"z": 1j}, "z, which cannot be looked into"),
        (network_object(userdata={"gain": 2}), r"net\.userdata\.gain"),
        (CELLS | {"b": cells(B1)}, "2 cells in W, but 1 in b"),
        (CELLS | {"W": cells(W1, W2[:, :3])}, r"layer W\{2\}"),
        (CELLS | {"W": cells(W1 * np.nan, W2)}, r"W\{1\} holds a NaN"),
        (CELLS | {"act_fcns": ["tanh"]}, "2 layers, but names 1"),
        (NUMBERED | {"IW2_1": W1}, "IW2_1 is outside its chain"),
        (NUMBERED | {"LW3_1": W2, "b3": B2}, "not one chain"),
        ({"W1": W1}, "no variable b1"),
        ({"data": W1}, "no networks.*data"),
        (SHALLOW | {"IW": cells(W1, np.ones((1, 2)))}, "not one chain"),
        (network_object(inputWeights=cells({"delays": [0, 1]})), "delays"),
        (network_object(inputWeights=cells({"weightFcn": "dist"})), "only dotprod"),
        (
            network_object(
                inputs=cells({"processFcns": cells("processpca"), "processSettings": cells(INPUT)})
            ),
            "processpca is not supported",
        ),
    ],
)
def test_what_would_be_another_function_is_refused(read, variables, message):
    with pytest.raises(InputError, match=rf"net\.mat: .*{message}"):
        read(variables, activation="tansig")


@pytest.fixture
def nnet(tmp_path):
    rows = [[2, 2, 1, 4], [2, 4, 1], [0], [110, 110], [190, 190], [150, 150, 25], [50, 50, 3]]
    rows += [row for part in (W1, B1, W2, B2) for row in part.tolist()]
    lines = ["// A comment", *("".join(f"{value}," for value in row) for row in rows)]
    (tmp_path / "net.nnet").write_text("\n".join(lines))
    return tmp_path / "net.nnet"


def test_nnet_clips_and_scales(nnet):
    expected = bare((POINTS.clip(110, 190) - 150) / 50, relu) * 3 + 25
    np.testing.assert_allclose(load_network(nnet)(POINTS), expected)
    np.testing.assert_allclose(load_network(nnet, scaling=False)(POINTS), bare(POINTS, relu))
    nnet.write_text(nnet.read_text().replace("190,190,", "190,"))
    with pytest.raises(InputError, match="line 6: expected the largest inputs"):
        load_network(nnet)


def test_nnet_with_placeholders_for_its_limits_and_scaling(nnet):
    lines = nnet.read_text().splitlines()
    nnet.write_text("\n".join([lines[1], "2,4,1,1", *"00000", *lines[8:]]))
    np.testing.assert_allclose(load_network(nnet)(POINTS), bare(POINTS, relu))
    nnet.write_text("\n".join([*lines[:4], "0", *lines[5:]]))
    with pytest.raises(InputError, match="1 values for the least inputs and 2"):
        load_network(nnet)


def test_version_4(tmp_path):
    path = tmp_path / "net.mat"
    savemat(path, NUMBERED | {"act": ["relu  ", "linear"], "epochs": 3}, format="4")
    np.testing.assert_allclose(load_network(path)(POINTS), bare(POINTS, relu))
    fuzz(path, load_network, 200)


def test_a_damaged_file_loads_or_raises_input_error(read, nnet, tmp_path):
    fuzz(nnet, load_network, 200, [",", "\n", "-", "nan", "1e99", "0"])
    read(network_object())
    fuzz(tmp_path / "net.mat", load_network, 300)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "not an ONNX model"), (b"\x89HDF\r\n", "Keras"), (b"version https://git-lfs", "LFS")],
)
def test_other_files_get_a_remedy(tmp_path, content, message):
    (tmp_path / "net.onnx").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "net.onnx")
