"""Derivatives, sensitivity indices and emulators from few runs of a model."""

from jaxsurr import plot, testfunctions, theory
from jaxsurr._core.diagnostics import ResultWarning
from jaxsurr._derivatives.at_point.api import cross_partial, cross_partials, gradient, hessian
from jaxsurr._derivatives.at_point.estimate import Estimate
from jaxsurr._derivatives.exact import exact_cross_partial
from jaxsurr._designs.scheme import Scheme
from jaxsurr._designs.stencils import Stencil
from jaxsurr._evaluation.blackbox.model import blackbox
from jaxsurr._evaluation.failures import FailedRunsError
from jaxsurr._formats.load import load
from jaxsurr._inputs.discrete import Categorical, Integer
from jaxsurr._inputs.inputs import Inputs
from jaxsurr._inputs.marginals import (
    Gumbel,
    LogNormal,
    LogUniform,
    Normal,
    Triangular,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from jaxsurr._optimize import differentiable, value_and_grad, zeroth_order
from jaxsurr._plans import plan
from jaxsurr._report import page as _page  # noqa: F401 (it defines every `report` method's work)
from jaxsurr._screening.api import screen, screen_gradients
from jaxsurr._studies.emulate import emulate, fit
from jaxsurr._studies.sobol import sobol

__all__ = [
    "Categorical",
    "Estimate",
    "FailedRunsError",
    "Gumbel",
    "Inputs",
    "Integer",
    "LogNormal",
    "LogUniform",
    "Normal",
    "ResultWarning",
    "Scheme",
    "Stencil",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "blackbox",
    "cross_partial",
    "cross_partials",
    "differentiable",
    "emulate",
    "exact_cross_partial",
    "fit",
    "gradient",
    "hessian",
    "load",
    "plan",
    "plot",
    "screen",
    "screen_gradients",
    "sobol",
    "testfunctions",
    "theory",
    "value_and_grad",
    "zeroth_order",
]
