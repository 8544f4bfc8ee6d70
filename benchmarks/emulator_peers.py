"""The peers of `emulators.py`. Each fits the runs `(x, y)` of a `Simulator`.

Each gives its predictor, and its main and total indices as `(2, d)`.
"""

import warnings

import numpy as np
from simulator_models import pick_freeze

TERMS = 600  # the size of OpenTURNS' candidate basis
PAIRS = 2**13  # of the pick-freeze on a peer's predictor: as many as jaxsurr's own has


def _standardised(model, x):
    return x if model.normal else (x - 0.5) * 12**0.5


def sklearn_process(model, x, y):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    kernel = ConstantKernel() * Matern(np.full(model.d, 3.0), nu=2.5)
    kernel += WhiteKernel(1e-4, (1e-10, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = GaussianProcessRegressor(kernel, normalize_y=True).fit(_standardised(model, x), y)

    def predict(points):
        return fit.predict(_standardised(model, points))

    return predict, pick_freeze(predict, model.points(PAIRS, 0, 2))


def smt_kriging(model, x, y):
    from smt.surrogate_models import KRG

    # One start of the optimiser, as scikit-learn has. Its default of ten takes ten times as long.
    fit = KRG(corr="matern52", theta0=[0.1], n_start=1, print_global=False)
    fit.set_training_values(x, y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit.train()

    def predict(points):
        parts = np.array_split(points, max(1, len(points) // 256))
        return np.concatenate([fit.predict_values(part)[:, 0] for part in parts])

    return predict, pick_freeze(predict, model.points(PAIRS // 2, 0, 2))


def openturns_chaos(model, x, y):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    law, family = ot.Uniform(0.0, 1.0), ot.LegendreFactory()
    if model.normal:
        law, family = ot.Normal(), ot.HermiteFactory()
    basis = ot.OrthogonalProductPolynomialFactory(
        [family] * model.d, ot.HyperbolicAnisotropicEnumerateFunction(model.d, 0.6)
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        ot.Sample(x),
        ot.Sample(y[:, None]),
        ot.JointDistribution([law] * model.d),
        ot.FixedStrategy(basis, TERMS),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    fit = algorithm.getResult()
    indices = ot.FunctionalChaosSobolIndices(fit)
    found = [[indices.getSobolIndex(j), indices.getSobolTotalIndex(j)] for j in range(model.d)]
    return lambda points: np.ravel(fit.getMetaModel()(points)), np.transpose(found)


PEERS = {"scikit-learn": sklearn_process, "OpenTURNS": openturns_chaos, "SMT": smt_kriging}
