"""`Inputs`, the public face of a `JointLaw`."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxsurr._core.diagnostics import ResultWarning
from jaxsurr._core.module import Jittable
from jaxsurr._inputs.data import as_points, per_input
from jaxsurr._inputs.estimation import estimate
from jaxsurr._inputs.joint import Groups, JointLaw
from jaxsurr._inputs.marginals import Marginal
from jaxsurr._inputs.parse import parse_salib
from jaxsurr._names.matching import labelled


class Inputs(Jittable):
    """A model's inputs, each with a name and a distribution, and their correlations.

    A distribution is one of these:

    - a pair `(low, high)`, for a uniform input;
    - a distribution of jaxsurr, such as `Normal(10, 2)`, or one of SciPy;
    - a list of words or of booleans, for a category;
    - a number, for an input that is fixed.

    Distributions may be nested in dicts, lists, NamedTuples, dataclasses and equinox modules, and
    may have arrays as parameters. That gives names such as `soil.k` and `w[0]`.

    Args:
        marginals: A dict from names to distributions; or a list of distributions, which are then
            named `x1`, `x2`, ...
        names: Names for a sequence of distributions.
        groups: A group name, or `None`, for each input: a list, or a dict by the inputs' names.
        correlation: The correlations of the inputs' normal scores (a Gaussian copula): a dict
            such as `{("a", "b"): 0.7}`, a matrix, or a data frame labelled with names. By default
            the inputs are independent.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"load": js.Normal(10, 2), "span": (4, 6), "wood": ["oak", "fir"]})
        >>> inputs.names
        ('load', 'span', 'wood')
        >>> inputs.sample(jax.random.key(0), 100).shape
        (100, 3)

        Correlations are given by name:

        >>> js.Inputs({"rain": (0, 9), "flow": (1, 5)}, correlation={("rain", "flow"): 0.7})
        Inputs(
          'rain': Uniform(low=0, high=9),
          'flow': Uniform(low=1, high=5),
          correlation of 'rain' and 'flow': 0.7,
        )
    """

    _law: JointLaw

    def __init__(
        self,
        marginals: object,
        *,
        names: Sequence[str] | None = None,
        groups: Groups = None,
        correlation: object = None,
    ) -> None:
        self._law = JointLaw(marginals, names=names, groups=groups, correlation=correlation)

    @classmethod
    def from_salib(cls, problem: Mapping[str, Any]) -> "Inputs":
        """The inputs of a SALib problem, with its `dists` and `groups` if it has them.

        Examples:
            >>> import jaxsurr as js
            >>> problem = {"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [5, 2]]}
            >>> js.Inputs.from_salib(problem | {"dists": ["unif", "norm"]})
            Inputs(
              'a': Uniform(low=0, high=1),
              'b': Normal(mean=5, std=2),
            )
        """
        names, marginals, groups = parse_salib(problem)
        return cls(marginals, names=names, groups=groups)

    @classmethod
    def from_data(
        cls,
        data: object,
        *,
        columns: Sequence[Hashable] | None = None,
        marginals: Mapping[str, object] | None = None,
        independent: bool = False,
    ) -> "Inputs":
        """Inputs with the distributions and correlations seen in a table.

        Text and boolean columns become categories, and whole numbers or a few repeated values a
        discrete input. It warns if a Gaussian copula describes the data badly: a pair of columns,
        or a tie among several, such as a fixed sum.

        Args:
            data: A data frame, or a dict of columns.
            columns: The columns that are inputs; by default all.
            marginals: Distributions by name, for the columns whose law you know.
            independent: If true, the inputs are taken as independent, whatever the table shows.

        Examples:
            >>> import numpy as np
            >>> import jaxsurr as js
            >>> table = {"depth": np.linspace(2, 4, 41), "soil": ["clay", "sand"] * 20 + ["clay"]}
            >>> js.Inputs.from_data(table)
            Inputs(
              'depth': Uniform(low=1.95, high=4.05),
              'soil': Categorical(['clay', 'sand'], probabilities=[0.512, 0.488]),
            )
        """
        law = estimate(data, columns, marginals or {}, independent)
        for doubt in law.doubts:
            warnings.warn(doubt, ResultWarning, stacklevel=2)
        return public_inputs(law)

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, in the order of the model's argument."""
        return self._law.names

    @property
    def groups(self) -> tuple[str | None, ...]:
        """Each input's group, or `None`."""
        return self._law.groups

    @property
    def correlation(self) -> Float[Array | np.ndarray, "d d"] | None:
        """The matrix of correlations; `None` for independent inputs."""
        return self._law.correlation

    @property
    def dim(self) -> int:
        """The number of inputs, fixed ones included."""
        return self._law.dim

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        """Each input's distribution."""
        return tuple(law.public() for law in self._law.marginals)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """Draw `n` random points, one a row, with the inputs' correlations.

        A category that is no number is given by its position in its list.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> x = inputs.sample(jax.random.key(0), 20_000)
            >>> print(x.shape, x.mean(axis=0).round(1))
            (20000, 2) [2. 2.]
        """
        return self._law.sample(key, n)

    def quantile(self, u: ArrayLike) -> Float[Array, "*batch d"]:
        """For each input, the value that it stays below with the probability in `u`.

        This maps a design on the unit cube to the inputs' ranges. It ignores correlations.

        Examples:
            >>> import jaxsurr as js
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> print(inputs.quantile([0.5, 0.25]))
            [2. 1.]
        """
        return self._law.quantile(per_input(self._law, u, "u", 0.5, or_position=True))

    def cdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """For each input, the probability that it is at most its value in `x`; 0.5 if it is fixed.

        Examples:
            >>> import jaxsurr as js
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> print(inputs.cdf({"volts": 2, "amps": 1}))
            [0.5  0.25]
        """
        return self._law.cdf(self._points(x))

    def pdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """Each input's density at its value in `x`; for a discrete or fixed one, the probability.

        Examples:
            >>> import jaxsurr as js
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> print(inputs.pdf({"volts": 2, "amps": 1}))
            [0.5  0.25]
        """
        return self._law.pdf(self._points(x))

    def _points(self, x: ArrayLike) -> ArrayLike:
        return x if labelled(x, self.names) is None else as_points(self._law, x, or_position=True)

    def __repr__(self) -> str:
        return repr(self._law)


def joint_law(inputs: object) -> JointLaw:
    """The law of an `Inputs`, or of anything that its constructor accepts."""
    if isinstance(inputs, JointLaw):
        return inputs
    if isinstance(inputs, Inputs):
        return inputs._law
    return JointLaw(inputs)


def public_inputs(law: JointLaw) -> Inputs:
    """The `Inputs` of a law, to hand to a user."""
    inputs = object.__new__(Inputs)
    object.__setattr__(inputs, "_law", law)
    return inputs
