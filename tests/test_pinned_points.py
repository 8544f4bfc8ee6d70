"""The same key and inputs give the same points in every release, because journals match on them.

`fixtures/points_v1.npz` holds what the first release asked of each model below.
"""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsurr as js

FIXTURE = Path(__file__).parent / "fixtures" / "points_v1.npz"
BOX = {"a": (0.0, 1.0), "fixed": 2.5, "b": (-3.0, 5.0), "c": (1e-3, 2e-3)}
LAWS = {"a": js.Normal(1.0, 2.0), "b": js.LogUniform(0.1, 10.0), "c": js.Triangular(0.0, 1.0, 4.0)}
POINT = np.array([0.5, -1.25, 2.0])
SIGNS = js.Scheme(perturbation="signs")


def planned(inputs, **options):
    return lambda model, key: model(js.plan(inputs, key=key, **options).points)


def called(estimator, where, *args, **options):
    def call(model, key):
        estimator(js.blackbox(model, vectorized=True), where, *args, key=key, **options)

    return call


CASES = {
    "sobol": called(js.sobol, BOX, runs=12, method="spectral"),
    "screen": called(js.screen, BOX, runs=48),
    "screen_pairs": called(js.screen, LAWS, runs=120, order=2),
    "screen_noise": called(js.screen, BOX, runs=120, scheme=js.Scheme(noise="auto")),
    "kernel": called(js.emulate, BOX, runs=48, method="kernel"),
    "plan_sobol": planned(LAWS, runs=37),
    "plan_screen": planned(LAWS, runs=50, task="screen", digits=6),
    "plan_direct": planned(BOX, runs=120, task="screen", method="direct"),
    "plan_signs": planned(BOX, runs=120, task="screen", scheme=SIGNS),
    "gradient": called(js.gradient, POINT),
    "gradient_least": called(js.gradient, POINT, runs=4),
    "gradient_central": called(js.gradient, POINT, runs=6),
    "gradient_budget": called(js.gradient, POINT, runs=40),
    "gradient_bounded": called(js.gradient, POINT, runs=30, bounds=(-1.25, 3.0)),
    "gradient_noise": called(js.gradient, POINT, runs=60, scheme=js.Scheme(noise=1e-4)),
    "gradient_auto": called(js.gradient, POINT, runs=90, scheme=js.Scheme(noise="auto")),
    "gradient_signs": called(js.gradient, POINT, runs=24, scheme=SIGNS),
    "hessian": called(js.hessian, POINT),
    "hessian_budget": called(js.hessian, POINT, runs=60),
    "cross_partial": called(js.cross_partial, POINT, (0, 2)),
    "cross_partials": called(js.cross_partials, POINT, order=3, runs=200),
}
# These take XLA's logarithm and JAX's normal quantile, whose last bits differ between its releases.
WITH_LAWS, PINNED_JAX = ("screen_pairs", "plan_sobol", "plan_screen"), (0, 10)


def points_of(case):
    seen = []

    def model(x):
        seen.append(np.array(x))
        a, b, c = x[:, 0], x[:, -2], x[:, -1]
        return a * b * c + b / (4 + a * a + c * c)  # no library function, whose last bit may vary

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ResultWarning)
        CASES[case](model, jax.random.key(7))
    return np.concatenate(seen)


@pytest.mark.parametrize("case", CASES)
def test_the_points_are_those_of_the_first_release(case):
    with np.load(FIXTURE) as pinned:
        if case in WITH_LAWS and jax.__version_info__[:2] != PINNED_JAX:
            np.testing.assert_allclose(points_of(case), pinned[case], 1e-14, 1e-14, strict=True)
        else:
            np.testing.assert_array_equal(points_of(case), pinned[case], strict=True)
