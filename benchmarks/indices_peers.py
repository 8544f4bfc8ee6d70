"""The peers of `indices.py`. Each takes a function on the unit cube, `d`, a budget and a seed.

Each gives the main and the total indices, or `None` for those it does not estimate.
"""

import numpy as np
from scipy.stats import qmc

TERMS = 600  # the size of OpenTURNS' candidate basis


def _problem(d):
    return {"num_vars": d, "names": [f"x{j}" for j in range(d)], "bounds": [[0, 1]] * d}


def _points(d, runs, seed):
    return qmc.Sobol(d, seed=seed).random_base2((runs - 1).bit_length())[:runs]


def salib_sobol(function, d, runs, seed):
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample

    x = sample.sample(_problem(d), runs // (d + 2), calc_second_order=False, seed=seed)
    found = analyze.analyze(_problem(d), function(x), calc_second_order=False, num_resamples=2)
    return found["S1"], found["ST"]


def salib_rbd_fast(function, d, runs, seed):
    from SALib.analyze import rbd_fast
    from SALib.sample import latin

    x = latin.sample(_problem(d), runs, seed=seed)
    return np.array(rbd_fast.analyze(_problem(d), x, function(x), num_resamples=2)["S1"]), None


def jaxgsa_pce(function, d, runs, seed):
    import jaxgsa

    problem = jaxgsa.Problem.from_dict({f"x{j}": (0.0, 1.0) for j in range(d)})
    x = _points(d, runs, seed)
    # It lowers the order by itself until the terms fit the budget.
    found = jaxgsa.pce.analyze(problem, x, function(x), order=12, verbose=False)
    return np.ravel(found.S1), np.ravel(found.ST)


def openturns_lars(function, d, runs, seed):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    x = _points(d, runs, seed)
    basis = ot.OrthogonalProductPolynomialFactory(
        [ot.LegendreFactory()] * d, ot.HyperbolicAnisotropicEnumerateFunction(d, 0.6)
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        ot.Sample(x),
        ot.Sample(function(x)[:, None]),
        ot.JointDistribution([ot.Uniform(0.0, 1.0)] * d),
        ot.FixedStrategy(basis, TERMS),
        ot.LeastSquaresStrategy(selection),
    )
    algorithm.run()
    indices = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    main = [indices.getSobolIndex(j) for j in range(d)]
    return np.array(main), np.array([indices.getSobolTotalIndex(j) for j in range(d)])


PEERS = {
    "SALib Sobol'": salib_sobol,
    "SALib RBD-FAST": salib_rbd_fast,
    "jaxgsa PCE": jaxgsa_pce,
    "OpenTURNS LARS": openturns_lars,
}
