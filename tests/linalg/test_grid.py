import numpy as np
import pytest
from scipy import stats

from bayesar.linalg.grid import Grid


@pytest.mark.parametrize("sd", [0.3, 1e-2, 1e-5])
def test_two_narrow_correlated_modes_get_their_masses(sd):
    covariance = sd**2 * np.array([[1, -0.9], [-0.9, 1]])

    def log_density(a, b):
        points = np.stack(np.meshgrid(a, b, indexing="ij"), axis=-1)
        first, second = (
            np.log(weight) + stats.multivariate_normal(centre, covariance).logpdf(points)
            for weight, centre in [(0.8, [1.234, -0.7]), (0.2, [-1.5, 0.911])]
        )
        return np.logaddexp(first, second)

    grid = Grid.fit(log_density, 4, (72, 72))
    assert grid.log_integral == pytest.approx(0, abs=1e-4)
    assert grid.marginal(0)[grid.axes[0].centres < 0].sum() == pytest.approx(0.2, abs=1e-4)
