import numpy as np
import pytest

from systems.box import Box
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.operations import OPERATIONS

X, Y = graph.variable("x"), graph.variable("y")


def test_equal_graphs_are_one_object():
    assert graph.apply("sin", X + 1) * Y is graph.apply("sin", X + 1) * Y
    assert X - Y is not Y - X
    pair = graph.concat([X, Y])
    assert graph.affine(pair, [[1, 2]], [0]) is not graph.affine(pair, [[2, 1]], [0])


def test_constants_fold_only_where_nothing_rounds():
    assert graph.constant(0.5) + 0.25 is graph.constant(0.75)
    for node in (graph.constant(0.1) + 0.2, graph.constant(1) / 3, graph.constant(1e308) * 10):
        assert node.op != "constant"
    assert (graph.constant(1) / 0).op == "div"


def test_a_graph_keeps_its_own_copy_of_the_weights():
    weight = np.ones((1, 1))
    node = graph.affine(X, weight, [0])
    weight[0, 0] = 5
    assert Function([node], "x")(np.array([[2.0]])) == 2
    with pytest.raises(ValueError, match="read-only"):
        node.data[0][0, 0] = 5


def test_substitution_is_simultaneous():
    assert graph.substitute(X - 2 * Y, {"x": Y, "y": X}) is Y - 2 * X


def test_a_walk_visits_shared_nodes_once_and_in_order():
    node = X
    for _ in range(200):
        node = node * node
    order = graph.walk([node])
    assert len(order) == 201
    assert all(order.index(arg) < at for at, item in enumerate(order) for arg in item.args)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graph.constant(np.nan), "NaN"),
        (lambda: graph.affine(X, [[1, 2]], [0]), "cannot take 1 inputs"),
        (lambda: graph.select(X, [1]), "out of range"),
        (lambda: graph.select(graph.concat([X, Y]), [0.5]), "out of range"),
        (lambda: graph.concat([]), "no outputs"),
        (lambda: graph.apply("gamma", X), "no operation 'gamma'"),
        (lambda: graph.concat([X, Y]) + graph.concat([X, Y, X]), "widths"),
    ],
)
def test_misfits_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize("op", OPERATIONS)
def test_gradients_match_differences(op):
    layer = graph.affine(graph.concat([X, Y]), [[0.3, 0.2], [0.1, 0.4]], [0.1, 0.2])
    second = 2.5 if op == "power" else graph.select(layer, [1, 1]) * 1.1
    args = [layer - 0.5, second, layer * layer] if op == "where" else [layer, second]
    function = Function([graph.apply(op, *args[: OPERATIONS[op].arity])], "xy")
    points = np.random.default_rng(0).uniform(0.2, 1, (20, 2))
    differences = [(function(points + h) - function(points - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(function.jacobian(points)[1], np.stack(differences, 2), atol=1e-7)


def test_evaluation_covers_every_row_and_marks_undefined_values():
    points = np.linspace(-1, 1, 5001)[:, None]
    values = Function([graph.apply("sqrt", X), graph.constant(7)], "x")(points)
    assert np.isnan(values[:2500, 0]).all()
    np.testing.assert_array_equal(values[2500:, 0], np.sqrt(points[2500:, 0]))
    assert (values[:, 1] == 7).all()


def test_boxes():
    box = Box.of({"x": (0, 1), "y": (2, 2)})
    assert box.contains(box.sample(100, np.random.default_rng(0))).all()
    points = np.array([[1, 2], [1.01, 2], [np.nan, 2]])
    assert box.contains(points).tolist() == [True, False, False]


def test_values_at_the_jumps():
    nodes = [graph.apply("sign", Y), graph.apply("floor", Y), graph.apply("atan2", Y, X)]
    points = np.array([[-1, -0.0], [-1, 0.0], [-0.0, -0.0], [-1, -1e-300], [1, 1]])
    expected = [[0, 0, np.pi], [0, 0, np.pi], [0, 0, 0], [-1, -1, -np.pi], [1, 1, np.pi / 4]]
    np.testing.assert_array_equal(Function(nodes, "xy")(points), expected)


def test_only_the_condition_and_the_branch_taken_need_be_defined():
    node = graph.where(X, graph.apply("sqrt", X), 3 * X)
    values, slopes = Function([node], "x").jacobian(np.array([[4.0], [0.0], [-1.0]]))
    np.testing.assert_array_equal(values[:, 0], [2, 0, -3])
    np.testing.assert_array_equal(slopes[:, 0, 0], [0.25, 3, 3])
    undefined = Function([graph.where(graph.apply("log", X), 1, 2)], "x")
    assert np.isnan(undefined(np.array([[-1.0], [0.0]]))).all()


def test_error_terms_and_hulls_keep_their_names_and_evaluate_plainly():
    def build(x):
        return graph.hull(x + graph.error_term("e"), "a") + 2 * graph.hull(x, "b")

    assert graph.hull(X, "a") is not graph.hull(X, "b")
    assert graph.error_term("x") is not X
    assert graph.variables([build(X)]) == {"x"}
    assert graph.substitute(build(X), {"x": Y, "e": Y}) is build(Y)
    values, slopes = Function([build(X)], "x").jacobian(np.array([[2.0]]))
    assert (values.item(), slopes.item()) == (6, 3)
