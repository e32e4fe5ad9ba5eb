"""Operations with jumps keep their values in ONNX, and are read back as they were."""

import itertools

import numpy as np
import pytest
from onnx.reference import ReferenceEvaluator

from systems.errors import InputError
from systems.expressions import graph
from systems.networks.loading import load_network
from systems.networks.network import Network, input_names, input_vector
from systems.networks.onnx.writer import write_onnx

X, Y = map(graph.variable, input_names(2))
BOTH = input_vector(2)
NODES = {
    "sign": graph.apply("sign", BOTH),
    "floor": graph.apply("floor", BOTH),
    "where": graph.where(BOTH, graph.apply("sqrt", BOTH), 3 * Y),
    "where that is a relu": graph.where(X, X, 0),
    "atan2": graph.apply("atan2", Y, X),
    "atan2 of vectors": graph.apply("atan2", BOTH, BOTH * BOTH - 1),
    "atan2 with constants": graph.apply("atan2", 0, X) + graph.apply("atan2", -1, 2),
    "atan2 of atan2": graph.apply("atan2", graph.apply("atan2", Y, X), -Y),
}


@pytest.mark.parametrize("name", NODES)
def test_a_saved_jump_has_the_same_values_and_is_read_back(name, tmp_path):
    network = Network(2, NODES[name])
    content = write_onnx(network)
    (tmp_path / "saved.onnx").write_bytes(content)
    assert load_network(tmp_path / "saved.onnx").node is network.node
    points = np.array(list(itertools.product([-2.5, -1, -1e-30, -0.0, 0.0, 1, 2.5], repeat=2)))
    with np.errstate(all="ignore"):
        (values,) = ReferenceEvaluator(content).run(None, {"input": points})
    np.testing.assert_allclose(values, network(points), rtol=1e-15)


@pytest.mark.parametrize("node", [graph.error_term("e"), graph.hull(X, "h")])
def test_error_terms_and_hulls_are_refused(node):
    with pytest.raises(InputError, match=node.op):
        write_onnx(Network(2, node + Y))
