import numpy as np

from learners.identification.sparse_regression import solve, term_values
from learners.identification.term_growth import grow_terms
from systems.box import Box

BOX = Box.of({f"z{index}": (-0.7, 0.7) for index in range(12)})


def error_on_new_points(function):
    points = BOX.sample(2400, np.random.default_rng(0))
    affine = np.column_stack([points, np.ones(len(points))])
    targets = function(points.T)
    terms = grow_terms(BOX, points[:1200], affine[:1200], targets[:1200])
    columns = np.hstack([affine, term_values(terms, points)])
    fitted = columns[1200:] @ solve(columns[:1200], targets[:1200])
    return np.abs(fitted - targets[1200:]).max() / np.abs(targets).max(), terms


def test_long_products_and_a_quotient_among_twelve_variables():
    def rate(z):
        turning = z[3] * np.sin(z[4]) * np.tan(z[5]) + z[6] * np.abs(z[6]) / (2 + z[7])
        return (2 + z[0]) * np.cos(z[1]) * np.sin(z[2]) * np.cos(z[8]) + turning

    assert error_on_new_points(rate)[0] < 5e-3


def test_a_linear_function_and_noise_get_no_terms():
    assert error_on_new_points(lambda z: 3 * z[0] - z[5])[1] == []
    noise = np.random.default_rng(1).normal(size=2400)
    assert error_on_new_points(lambda z: z[0] + noise)[1] == []
