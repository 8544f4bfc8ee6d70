"""A new kind of emulator needs its own class, and one entry in the table of methods."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurr as js
from jaxsurr._emulators import format, methods
from jaxsurr._emulators.fitted import FittedSurrogate, summary_of
from jaxsurr._emulators.runs import FOLDS, CrossFit


class Linear(FittedSurrogate):
    kind: ClassVar[str] = "linear"
    version: ClassVar[int] = 1

    _slopes: jax.Array
    cross: CrossFit

    @classmethod
    def fit(cls, runs, order):
        @jax.jit
        def fit(runs):
            x, y, folds = runs.x, runs.y, runs.folds
            used = (folds > 0) & (folds != np.arange(1 + FOLDS)[:, None])
            slopes = jax.vmap(lambda w: jnp.linalg.lstsq(x * w[:, None], y * w)[0])(used)
            residuals, one = (y - jnp.sum(x * slopes[folds], axis=1))[None], jnp.ones(1)
            cross = CrossFit(0 * one, one, y[None], residuals, 1 + 0 * residuals, folds, 0 * one)
            return cls(**summary_of(runs, cross), _slopes=slopes, cross=cross).with_moments()

        return fit(runs)

    def cross_fit(self):
        return self.cross

    def standardised(self, x, fit):
        return x @ self._slopes[fit][:, None]

    def cost(self):
        return 1000

    def to_file(self):
        meta, arrays = format.summary_to_file(self)
        return meta, arrays | format.cross_fit_to_file(self.cross) | {"slopes": self._slopes}

    @classmethod
    def from_file(cls, stored):
        cross, slopes = format.cross_fit_from_file(stored), stored.array("slopes")
        return cls(**format.summary_from_file(stored), _slopes=slopes, cross=cross)


def test_a_new_kind_gets_indices_and_files(monkeypatch, tmp_path):
    monkeypatch.setitem(methods.KINDS, "linear", Linear)
    found = js.sobol(
        lambda x: x[0] + 2 * x[1], [(0, 1)] * 2, key=jax.random.key(0), runs=16, method="linear"
    )
    np.testing.assert_allclose([found.main, found.shapley], [[0.2, 0.8]] * 2, atol=1e-3)
    found.emulator.save(tmp_path / "linear")
    np.testing.assert_allclose(js.load(tmp_path / "linear")(np.array([0.5, 0.25])), 1)
