import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsurr as js
from jaxsurr._backend.arrays import as_numpy
from jaxsurr._inputs.inputs import joint_law

LAWS = {
    "uniform": (js.Uniform(-1, 3), stats.uniform(-1, 4)),
    "normal": (js.Normal(10, 2), stats.norm(10, 2)),
    "truncated": (js.TruncatedNormal(1, 2, 0, 6), stats.truncnorm(-0.5, 2.5, 1, 2)),
    "far tail": (js.TruncatedNormal(0, 1, 5, np.inf), stats.truncnorm(5, np.inf)),
    "half": (js.TruncatedNormal(0, 1, -np.inf, 1), stats.truncnorm(-np.inf, 1)),
    "lognormal": (js.LogNormal(0.5, 0.8), stats.lognorm(0.8, scale=np.exp(0.5))),
    "loguniform": (js.LogUniform(0.01, 10), stats.loguniform(0.01, 10)),
    "triangular": (js.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    "ramp up": (js.Triangular(0, 2, 2), stats.triang(1, 0, 2)),
    "ramp down": (js.Triangular(0, 0, 2), stats.triang(0, 0, 2)),
    "gumbel": (js.Gumbel(3, 2), stats.gumbel_r(3, 2)),
    "weibull": (js.Weibull(1.7, 2, 1), stats.weibull_min(1.7, 1, 2)),
    "beta": (stats.beta(2, 5),) * 2,
    "gamma with a pole": (stats.gamma(0.7),) * 2,
    "student": (stats.t(5),) * 2,
    "new style": (stats.Normal(mu=1, sigma=3), stats.norm(1, 3)),
}
INPUTS = js.Inputs({name: ours for name, (ours, _) in LAWS.items()})
THEIRS = [theirs for _, theirs in LAWS.values()]
U = np.array([0.001, 0.03, 0.2, 0.45, 0.7, 0.95, 0.999])


def reference(method, values):
    return np.stack([getattr(law, method)(v) for law, v in zip(THEIRS, values.T, strict=True)], 1)


GRID = np.tile(U[:, None], len(LAWS))
X = reference("ppf", GRID)


def test_quantile_cdf_and_pdf_match_scipy(dtype):
    x, u, density = jax.jit(lambda i: (i.quantile(GRID), i.cdf(X), i.pdf(X)))(INPUTS)
    tolerance = 1e-7 if dtype == "float64" else 1e-4
    assert x.dtype == dtype
    np.testing.assert_allclose(x, X, rtol=tolerance, atol=tolerance / 10)
    np.testing.assert_allclose(u, GRID, atol=tolerance)
    np.testing.assert_allclose(density, reference("pdf", X), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Error in function boost")  # SciPy, far out in a tail
def test_moments_and_stein_kernel_match_their_definitions(dtype):
    mean, std, stein = jax.jit(
        lambda i: (joint_law(i).mean, joint_law(i).std, joint_law(i).stein(X))
    )(INPUTS)
    np.testing.assert_allclose(mean, [law.mean() for law in THEIRS], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(std, [law.std() for law in THEIRS], rtol=2e-3)
    for j, law in enumerate(THEIRS):
        centre = law.mean()
        mass = integrate.tanhsinh(lambda t, law=law, m=centre: m - law.ppf(t), 0, U, maxlevel=6)
        expected = mass.integral / law.pdf(X[:, j])
        rtol = 1e-3 if dtype == "float64" else 2e-2
        np.testing.assert_allclose(stein[:, j], expected, rtol=rtol, err_msg=INPUTS.names[j])


def test_tabulated_tails_are_accurate():
    law = stats.gamma(2.5)
    u = np.array([1e-12, 1e-7, 1 - 1e-7])
    np.testing.assert_allclose(js.Inputs([law]).quantile(u[:, None])[:, 0], law.ppf(u), rtol=1e-6)


@pytest.mark.parametrize(
    "law",
    [stats.cauchy(), stats.dweibull(2), stats.rv_histogram(([1, 0, 3], [0.0, 1.0, 2.0, 3.0]))],
    ids=["no variance", "zero density", "gap"],
)
def test_awkward_scipy_laws_give_monotone_quantiles_and_a_finite_weight(law):
    inputs = js.Inputs([law])
    u = np.linspace(0.001, 0.999, 500)[:, None]
    x = np.asarray(inputs.quantile(u))
    assert np.all(np.diff(x[:, 0]) >= 0)
    np.testing.assert_allclose(law.cdf(x), u, atol=5e-3)
    assert np.all(np.isfinite(joint_law(inputs).stein(x)))


def test_outside_the_support_the_density_is_zero():
    inputs = js.Inputs([(0, 1), js.LogNormal(0, 1), stats.beta(2, 2)])
    np.testing.assert_array_equal(inputs.pdf(np.array([2.0, -1.0, -3.0])), 0)
    np.testing.assert_allclose(inputs.cdf(np.array([2.0, -1.0, -3.0])), [1, 0, 0], atol=1e-14)


def test_numpy_and_jax_agree_on_every_law():
    with as_numpy(joint_law(INPUTS)) as in_hand:
        found = in_hand.quantile(GRID), in_hand.cdf(X)
    assert all(type(array) is np.ndarray for array in found)
    np.testing.assert_allclose(found, (INPUTS.quantile(GRID), INPUTS.cdf(X)), rtol=1e-9)


def test_users_get_back_plain_distributions():
    given = [js.Uniform(0, 1), js.Integer(1, 3), js.Categorical(["a", "b"])]
    assert list(js.Inputs(given).marginals) == [
        js.Uniform(np.float64(0), np.float64(1)),
        *given[1:],
    ]
    assert [name for name in dir(js.Inputs(given).marginals[0]) if name[0] != "_"] == [
        "high",
        "low",
    ]
