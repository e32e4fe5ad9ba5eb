import numpy as np
import pytest
from scipy.stats import binom

import proofs
from systems.errors import InputError


def test_known_values():
    assert proofs.hoeffding(10, 1000, 0.01) == pytest.approx(0.01 + 0.0479852591)
    assert proofs.clopper_pearson(0, 100, 0.05) == pytest.approx(1 - 0.05**0.01)
    assert proofs.clopper_pearson(5, 5, 0.05) == proofs.hoeffding(5, 5, 0.05) == 1


@pytest.mark.parametrize("bound", [proofs.hoeffding, proofs.clopper_pearson])
@pytest.mark.parametrize("delta", [0.2, 0.01])
def test_the_exact_chance_that_a_bound_errs_is_at_most_delta(bound, delta):
    counts = np.arange(201)
    bounds = np.array([bound(count, 200, delta) for count in counts])
    for rate in np.linspace(0.001, 0.999, 300):
        assert binom.pmf(counts[bounds < rate], 200, rate).sum() <= delta * (1 + 1e-9)


@pytest.mark.parametrize("rate", [0.3, 1e-3, 1e-7])
def test_the_samples_needed_are_just_enough(rate):
    count = proofs.samples_needed(rate, 0.01)
    assert (
        proofs.clopper_pearson(0, count, 0.01) <= rate < proofs.clopper_pearson(0, count - 1, 0.01)
    )


@pytest.mark.parametrize("arguments", [(0, 0, 0.1), (3, 2, 0.1), (0, 5, 0), (0, 5, float("nan"))])
def test_nonsense_is_refused(arguments):
    with pytest.raises(InputError):
        proofs.hoeffding(*arguments)
