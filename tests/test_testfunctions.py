import jax
import numpy as np
import pytest

import jaxsurr as js
from jaxsurr._inputs.inputs import joint_law


def test_closed_forms_agree_with_quadrature():
    for f in (js.testfunctions.ishigami(5, 0.3), js.testfunctions.g_function([0, 1, 4.5])):
        nodes, weights = np.polynomial.legendre.leggauss(16)
        u, w = np.r_[nodes + 1, nodes + 3] / 4, np.r_[weights, weights] / 4  # split at the kink
        grid = np.stack(np.meshgrid(u, u, u, indexing="ij"), -1)
        x = f.inputs.quantile(grid.reshape(-1, 3))
        y, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(f)))(x))
        mass = np.einsum("i,j,k->ijk", w, w, w).ravel()
        y = y - mass @ y
        variance = mass @ y**2
        views = [np.moveaxis(y.reshape(32, 32, 32), j, 0) for j in range(3)]
        main = [w @ (view @ w @ w) ** 2 for view in views]
        rest = [w @ np.tensordot(w, view, 1) ** 2 @ w for view in views]
        np.testing.assert_allclose(f.variance, variance)
        np.testing.assert_allclose(f.main, main / variance, atol=1e-10)
        np.testing.assert_allclose(f.total, 1 - rest / variance)
        np.testing.assert_allclose(
            f.total_bound, mass @ (slopes**2 * joint_law(f.inputs).stein(x)) / variance
        )


@pytest.mark.parametrize("bad", ["D", [], [1, -1]])
def test_bad_coefficients_are_refused(bad):
    with pytest.raises(ValueError, match="types|coefficients"):
        js.testfunctions.g_function(bad)
