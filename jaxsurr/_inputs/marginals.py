"""Distributions of one input, in closed form.

Each comes as two classes. Users hold a `Marginal`, which is only its parameters. The package works
with its subclass that is also a `Law`, and has the formulas.
"""

# Parameters may be given as NumPy arrays, but the formulas get them as arrays of `xp`.
# pyright: reportReturnType=false

import abc
import dataclasses
import math
from typing import ClassVar, TypeVar

import equinox as eqx
import numpy as np
from jax.scipy.special import gammainc, gammaincc
from jaxtyping import Array

from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import gammaln, ndtr, ndtri, stop_gradient

Parameter = float | Array | np.ndarray  # an array stands for one input for each of its elements
M = TypeVar("M", bound="Marginal")


def clamp(x: Array, low: Parameter, high: Parameter) -> Array:
    """Clip, but keep the whole derivative at a point on the edge, where `xp.clip` halves it."""
    return xp.where(x < low, low, xp.where(x > high, high, x))


def _bell(z: Array) -> Array:
    return xp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


class Marginal(eqx.Module):
    """The distribution of one input."""


class Law(Marginal):
    """The formulas of a distribution. They see only points inside its support."""

    positive: ClassVar[tuple[str, ...]] = ()  # the parameters that must be above 0

    def public(self) -> Marginal:
        """The same distribution, to hand to a user."""
        return _recast(self, type(self).__bases__[-1])

    def text(self) -> str:
        """The call that makes the distribution, or a summary of its table."""
        fields = (f"{f.name}={getattr(self, f.name):.6g}" for f in dataclasses.fields(self))
        return f"{type(self.public()).__name__}({', '.join(fields)})"

    def fault(self) -> str | None:
        """What is wrong with the parameters, which are concrete and not NaN."""
        for name in self.positive:
            if getattr(self, name) <= 0:
                return f"{name} must be above 0, not {getattr(self, name)}"
        low, high = self.support()
        return f"low ({low}) is above high ({high})" if low > high else None

    def is_fixed(self) -> bool:
        return False

    def has_atoms(self) -> bool:
        """Whether some single values have a probability of their own. The law is concrete."""
        return False

    def scores_alike(self, z: Array) -> tuple[Array, Array]:
        """The least and the largest normal score that give the same value as each of `z`."""
        return z, z

    def support(self) -> tuple[Parameter, Parameter]:
        """The least and the largest value: by default the parameters `low` and `high`, if any."""
        return getattr(self, "low", -math.inf), getattr(self, "high", math.inf)

    def inside(self, x: Array) -> Array:
        """Undo rounding that put a quantile on or past the edge of the support."""
        if self.is_fixed():
            return x
        low, high = (stop_gradient(xp.asarray(end, x.dtype)) for end in self.support())
        nudge = xp.finfo(x.dtype).eps
        return clamp(x, low * (1 + nudge * xp.sign(low)), high * (1 - nudge * xp.sign(high)))

    @abc.abstractmethod
    def moments(self) -> tuple[Parameter, Parameter]:
        """The mean and the standard deviation."""

    @abc.abstractmethod
    def quantile(self, u: Array) -> Array: ...

    @abc.abstractmethod
    def cdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def pdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def stein(self, x: Array) -> Array:
        """The Stein kernel `tau(x) = E[(X - mean) 1(X > x)] / density(x)`."""

    def local_scale(self, x: Array) -> Array:
        """A local scale for steps, which shrinks towards an edge, where models are often singular.

        Screening can weigh its bound by the Stein kernel or by the paper's `F (1 - F) / 2 f^2`, and
        this is the root of the lesser. The first alone is too large where a skewed law is dense,
        and the second in a tail.
        """
        u = self.cdf(x)
        return xp.sqrt(xp.maximum(xp.fmin(self.stein(x), u * (1 - u) / 2 / self.pdf(x) ** 2), 0))


def _recast(marginal: Marginal, kind: type[M]) -> M:
    copy = object.__new__(kind)
    vars(copy).update({f.name: getattr(marginal, f.name) for f in dataclasses.fields(kind)})
    return copy


def law_of(marginal: Marginal) -> Law:
    """The law with the same parameters, unchecked."""
    if isinstance(marginal, Law):
        return marginal
    kinds = (kind for base in type(marginal).__mro__ for kind in base.__subclasses__())
    return _recast(marginal, next(kind for kind in kinds if issubclass(kind, Law)))


class Fixed(Marginal):
    """An input that does not vary."""

    value: Parameter


class FixedLaw(Law, Fixed):
    def is_fixed(self) -> bool:
        return True

    def support(self) -> tuple[Parameter, Parameter]:
        return self.value, self.value

    def moments(self) -> tuple[Parameter, Parameter]:
        return self.value, 0.0

    def quantile(self, u: Array) -> Array:
        return xp.zeros_like(u) + self.value

    def cdf(self, x: Array) -> Array:
        return xp.full_like(x, 0.5)

    def pdf(self, x: Array) -> Array:
        return xp.ones_like(x)

    def stein(self, x: Array) -> Array:
        return xp.zeros_like(x)


class Uniform(Marginal):
    """Every value between `low` and `high` is equally likely. A pair `(low, high)` says the same.

    Examples:
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"length": js.Uniform(low=2, high=6)})
        >>> print(f"{inputs.quantile([0.25])[0]:.2f}")  # the lower quartile
        3.00
    """

    low: Parameter
    high: Parameter


class UniformLaw(Law, Uniform):
    def moments(self) -> tuple[Parameter, Parameter]:
        return (self.low + self.high) / 2, (self.high - self.low) / math.sqrt(12)

    def quantile(self, u: Array) -> Array:
        return self.low + (self.high - self.low) * u

    def cdf(self, x: Array) -> Array:
        return (x - self.low) / (self.high - self.low)

    def pdf(self, x: Array) -> Array:
        return xp.ones_like(x) / (self.high - self.low)

    def stein(self, x: Array) -> Array:
        return (x - self.low) * (self.high - x) / 2

    def local_scale(self, x: Array) -> Array:
        return xp.sqrt(self.stein(x))  # the two weights agree


class Normal(Marginal):
    """The normal distribution with this `mean` and standard deviation `std`.

    Examples:
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"load": js.Normal(mean=10, std=2)})
        >>> print(f"{inputs.quantile([0.95])[0]:.2f}")  # exceeded one time in twenty
        13.29
    """

    mean: Parameter
    std: Parameter


class NormalLaw(Law, Normal):
    positive = ("std",)

    def moments(self) -> tuple[Parameter, Parameter]:
        return self.mean, self.std

    def quantile(self, u: Array) -> Array:
        return self.mean + self.std * ndtri(u)

    def cdf(self, x: Array) -> Array:
        return ndtr((x - self.mean) / self.std)

    def pdf(self, x: Array) -> Array:
        return _bell((x - self.mean) / self.std) / self.std

    def stein(self, x: Array) -> Array:
        return xp.ones_like(x) * self.std**2

    def local_scale(self, x: Array) -> Array:
        return xp.ones_like(x) * self.std  # the two weights agree, but for the tails


class TruncatedNormal(Marginal):
    """`Normal(mean, std)` kept between `low` and `high`, either of which may be infinite.

    Examples:
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"wind": js.TruncatedNormal(mean=0, std=2, low=0, high=20)})
        >>> print(f"{inputs.quantile([0.5])[0]:.2f}")  # the median
        1.35
    """

    mean: Parameter
    std: Parameter
    low: Parameter
    high: Parameter


class TruncatedNormalLaw(Law, TruncatedNormal):
    positive = ("std",)

    def fault(self) -> str | None:
        if max(self.low - self.mean, self.mean - self.high) > 10 * self.std > 0:
            return "the range is over 10 standard deviations from the mean: use SciPy's truncnorm"
        return super().fault()

    def _standard(self) -> tuple[Array, Array, Array, Array]:
        """A signed scale, the ends in its units, and the mass between them.

        The sign mirrors a range in the upper tail to the lower, where `ndtr` keeps its digits.
        """
        scale = xp.where(self.low > self.mean, -self.std, self.std)
        ends = xp.stack([self.low, self.high])
        finite = xp.isfinite(ends)
        scores = (xp.where(finite, ends, 0) - self.mean) / scale
        a, b = xp.where(finite, scores, 40 * xp.sign(ends * xp.sign(scale)))
        return scale, a, b, ndtr(b) - ndtr(a)

    def moments(self) -> tuple[Parameter, Parameter]:
        scale, a, b, mass = self._standard()
        shift = (_bell(a) - _bell(b)) / mass
        variance = 1 + (a * _bell(a) - b * _bell(b)) / mass - shift**2
        # On a narrow range the formula cancels, and the law is as good as uniform.
        variance = xp.where(xp.abs(b - a) < 0.03, (b - a) ** 2 / 12, variance)
        return self.mean + scale * shift, self.std * xp.sqrt(variance)

    def quantile(self, u: Array) -> Array:
        scale, a, b, _ = self._standard()
        below, above = (1 - u) * ndtr(a) + u * ndtr(b), (1 - u) * ndtr(-a) + u * ndtr(-b)
        lower = below < above
        return self.mean + xp.where(lower, scale, -scale) * ndtri(xp.where(lower, below, above))

    def cdf(self, x: Array) -> Array:
        scale, a, _, mass = self._standard()
        return (ndtr((x - self.mean) / scale) - ndtr(a)) / mass

    def pdf(self, x: Array) -> Array:
        scale, _, _, mass = self._standard()
        return _bell((x - self.mean) / scale) / (scale * mass)

    def stein(self, x: Array) -> Array:
        scale, a, b, mass = self._standard()
        z, shift = (x - self.mean) / scale, (_bell(a) - _bell(b)) / mass
        end = xp.where(z < shift, xp.minimum(a, b), xp.maximum(a, b))
        between = xp.where(z > 0, ndtr(-end) - ndtr(-z), ndtr(z) - ndtr(end))
        exact = 1 + (shift * between - _bell(end)) / _bell(z)
        return self.std**2 * xp.where(xp.abs(b - a) < 0.03, (z - a) * (b - z) / 2, exact)


class LogNormal(Marginal):
    """`exp(Y)` with `Y` normal: `mu` and `sigma` are the mean and standard deviation of `Y`.

    Examples:
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"flow": js.LogNormal(mu=1, sigma=0.5)})
        >>> print(f"{inputs.quantile([0.5])[0]:.2f}")  # the median is exp(mu)
        2.72
    """

    mu: Parameter
    sigma: Parameter


class LogNormalLaw(Law, LogNormal):
    positive = ("sigma",)

    def _score(self, x: Array) -> Array:
        return (xp.log(x) - self.mu) / self.sigma

    def support(self) -> tuple[Parameter, Parameter]:
        return 0.0, math.inf

    def moments(self) -> tuple[Parameter, Parameter]:
        mean = xp.exp(self.mu + self.sigma**2 / 2)
        return mean, mean * xp.sqrt(xp.expm1(self.sigma**2))

    def quantile(self, u: Array) -> Array:
        return xp.exp(self.mu + self.sigma * ndtri(u))

    def cdf(self, x: Array) -> Array:
        return ndtr(self._score(x))

    def pdf(self, x: Array) -> Array:
        return xp.where(x > 0, _bell(self._score(x)) / (x * self.sigma), 0)

    def stein(self, x: Array) -> Array:
        z = self._score(x)
        mirrored = xp.minimum(z, self.sigma - z)
        return self.moments()[0] * (ndtr(mirrored) - ndtr(mirrored - self.sigma)) / self.pdf(x)


class LogUniform(Marginal):
    """Between `low` and `high`, both above 0, with every order of magnitude equally likely.

    Examples:
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"rate": js.LogUniform(low=0.1, high=1000)})
        >>> print(f"{inputs.quantile([0.5])[0]:.2f}")  # the median
        10.00
    """

    low: Parameter
    high: Parameter


class LogUniformLaw(Law, LogUniform):
    positive = ("low",)

    def _span(self) -> Array:
        return xp.log(self.high / self.low)

    def moments(self) -> tuple[Parameter, Parameter]:
        span = self._span()
        mean = (self.high - self.low) / span
        excess = xp.where(span < 0.03, span**2 / 12, span / 2 / xp.tanh(span / 2) - 1)
        return mean, mean * xp.sqrt(excess)

    def quantile(self, u: Array) -> Array:
        return self.low * xp.exp(self._span() * u)

    def cdf(self, x: Array) -> Array:
        return xp.log(x / self.low) / self._span()

    def pdf(self, x: Array) -> Array:
        return 1 / (x * self._span())

    def stein(self, x: Array) -> Array:
        span, u = self._span(), self.cdf(x)
        return x * self.low * (u * xp.expm1(span) - xp.expm1(u * span))


class Triangular(Marginal):
    """The triangular distribution from `low` to `high`, with its peak at `mode`.

    Examples:
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"days": js.Triangular(low=2, mode=4, high=10)})
        >>> print(f"{inputs.quantile([0.5])[0]:.2f}")  # the median
        5.10
    """

    low: Parameter
    mode: Parameter
    high: Parameter


class TriangularLaw(Law, Triangular):
    def fault(self) -> str | None:
        if self.low <= self.mode <= self.high:
            return None
        return f"low <= mode <= high does not hold for {self.low}, {self.mode}, {self.high}"

    def _side(self, left: Array) -> tuple[Array, Array]:
        """The foot of the chosen slope, and its signed length (never 0)."""
        foot = xp.where(left, self.low, self.high)
        return foot, xp.where(self.mode == foot, 1, self.mode - foot)

    def _is_left(self, x: Parameter) -> Array:
        return (x < self.mode) | (self.mode == self.high)

    def moments(self) -> tuple[Parameter, Parameter]:
        a, b = self.mode - self.low, self.high - self.mode
        return self.mode + (b - a) / 3, xp.sqrt((a * a + a * b + b * b) / 18)

    def quantile(self, u: Array) -> Array:
        width = self.high - self.low
        left = self._is_left(self.low + u * width)
        foot, length = self._side(left)
        return foot + length * xp.sqrt(xp.where(left, u, 1 - u) * width / xp.abs(length))

    def cdf(self, x: Array) -> Array:
        left = self._is_left(x)
        tail = self.pdf(x) * xp.abs(x - self._side(left)[0]) / 2
        return xp.where(left, tail, 1 - tail)

    def pdf(self, x: Array) -> Array:
        foot, length = self._side(self._is_left(x))
        return 2 * (x - foot) / length / (self.high - self.low)

    def stein(self, x: Array) -> Array:
        foot, _ = self._side(self._is_left(x))
        return (x - foot) / 2 * (self.moments()[0] - foot - 2 * (x - foot) / 3)


class Gumbel(Marginal):
    """The distribution of maxima, such as yearly floods: `F(x) = exp(-exp(-(x - loc) / scale))`.

    Examples:
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"flood": js.Gumbel(loc=3, scale=0.5)})
        >>> print(f"{inputs.quantile([0.99])[0]:.2f}")  # exceeded one year in a hundred
        5.30
    """

    loc: Parameter
    scale: Parameter


class GumbelLaw(Law, Gumbel):
    positive = ("scale",)

    def _rate(self, x: Array) -> Array:
        return xp.exp(xp.minimum((self.loc - x) / self.scale, 50))

    def moments(self) -> tuple[Parameter, Parameter]:
        return self.loc + np.euler_gamma * self.scale, self.scale * math.pi / math.sqrt(6)

    def quantile(self, u: Array) -> Array:
        return self.loc - self.scale * xp.log(-xp.log(u))

    def cdf(self, x: Array) -> Array:
        return xp.exp(-self._rate(x))

    def pdf(self, x: Array) -> Array:
        return self._rate(x) * self.cdf(x) / self.scale

    def stein(self, x: Array) -> Array:
        # tau / scale^2 = (log w + gamma + exp(w) E1(w)) / w. The exponential integral comes from
        # its series below w = 2 and its continued fraction above.
        w = self._rate(x)
        small, large = xp.minimum(w, 2), xp.maximum(w, 2)
        series, fraction = 0.0, large
        for k in range(20, 0, -1):
            series = small * (1 / (k * math.factorial(k)) - series)
            fraction = large + (2 * k - 1) - k * k / fraction
        centred = xp.log(w) + np.euler_gamma
        below = xp.exp(small) * series - centred * xp.expm1(small)
        return self.scale**2 * xp.where(w < 2, below, centred + 1 / fraction) / w


class Weibull(Marginal):
    """For lifetimes and wind speeds: `F(x) = 1 - exp(-((x - loc) / scale) ** shape)` above `loc`.

    Examples:
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"wind": js.Weibull(shape=2, scale=8)})
        >>> print(f"{inputs.quantile([0.5])[0]:.2f}")  # the median
        6.66
    """

    shape: Parameter
    scale: Parameter
    loc: Parameter = 0.0


class WeibullLaw(Law, Weibull):
    positive = ("shape", "scale")

    def _hazard(self, x: Array) -> Array:
        return ((x - self.loc) / self.scale) ** self.shape

    def _raw(self, power: int) -> Array:
        return xp.exp(gammaln(1 + power / self.shape))

    def support(self) -> tuple[Parameter, Parameter]:
        return self.loc, math.inf

    def moments(self) -> tuple[Parameter, Parameter]:
        first, second = self._raw(1), self._raw(2)
        return self.loc + self.scale * first, self.scale * xp.sqrt(second - first**2)

    def quantile(self, u: Array) -> Array:
        return self.loc + self.scale * (-xp.log1p(-u)) ** (1 / self.shape)

    def cdf(self, x: Array) -> Array:
        return -xp.expm1(-self._hazard(x))

    def pdf(self, x: Array) -> Array:
        rate = self.shape / self.scale * ((x - self.loc) / self.scale) ** (self.shape - 1)
        return rate * xp.exp(-self._hazard(x))

    def stein(self, x: Array) -> Array:
        w, a = self._hazard(x), 1 + 1 / self.shape
        gap = xp.where(w < 1, -xp.expm1(-w) - gammainc(a, w), gammaincc(a, w) - xp.exp(-w))
        return self.scale * self._raw(1) * gap / self.pdf(x)
