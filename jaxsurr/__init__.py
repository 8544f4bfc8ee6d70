"""Derivatives, sensitivity indices and emulators from few runs of a model."""

import importlib

_HOMES = {
    "_inputs.inputs": "Inputs",
    "_inputs.marginals": "Uniform Normal TruncatedNormal LogNormal LogUniform Triangular Gumbel Weibull",
    "_designs.scheme": "Scheme",
    "_designs.stencils": "Stencil",
    "_evaluation.failures": "FailedRunsError",
    "_evaluation.blackbox": "blackbox",
    "_report": "ResultWarning",
    "_derivatives.api": "gradient hessian cross_partial cross_partials",
    "_derivatives.estimate": "Estimate",
    "_derivatives.exact": "exact_cross_partial",
    "_optimize": "value_and_grad differentiable zeroth_order",
    "_indices.screen": "screen screen_gradients",
    "_indices.sobol": "sobol",
    "_emulators.emulate": "emulate",
    "_emulators.spectral.api": "fit",
    "_plans": "plan",
    "_load": "load",
}


def __getattr__(name):
    if name in ("theory", "testfunctions", "plot"):
        return importlib.import_module(f"jaxsurr.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"jaxsurr.{home}"), name)
    raise AttributeError(name)
