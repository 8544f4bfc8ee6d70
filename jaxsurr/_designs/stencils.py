"""The families of constraints on nodes and weights in Lamboni (2024), sections 3.1 to 3.3."""

import itertools
import math
import numbers
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import equinox as eqx

from jaxsurr._core.checks import is_whole
from jaxsurr._designs.weights import Numbers, fractions, mirrored, moment, solve

Nodes = Sequence[float | Fraction] | None
MAX_NODES = 41


def _whole(name: str, value: int, least: int) -> int:
    if not is_whole(value) or not least <= value <= MAX_NODES:
        raise ValueError(f"{name} must be an integer from {least} to {MAX_NODES}, not {value!r}.")
    return int(value)


def _even(accuracy: int) -> int:
    if _whole("accuracy", accuracy, 2) % 2:
        raise ValueError(f"accuracy must be even, not {accuracy}: it is the paper's 2L.")
    return int(accuracy)


def _exact(nodes: Nodes) -> Numbers | None:
    if nodes is None:
        return None
    try:
        exact = tuple(
            Fraction(node if isinstance(node, numbers.Rational) else repr(float(node)))
            for node in nodes
        )
    except (TypeError, ValueError):
        raise ValueError(f"nodes must be a sequence of finite numbers, not {nodes!r}.") from None
    if not 1 <= len(set(exact)) == len(exact) <= MAX_NODES:
        raise ValueError(f"nodes must be from 1 to {MAX_NODES} distinct numbers, not {nodes!r}.")
    return tuple(Fraction(int(node.numerator), int(node.denominator)) for node in exact)


class Stencil(eqx.Module):
    """Where to run the model along a direction, and how to weigh the results.

    For a derivative of order `k` the weights `C` on the nodes `b` satisfy `sum(C * b**r) = 1` for
    `r = k`, and `0` for the other powers `r` of the stencil's family. They are solved in exact
    fractions, and nodes that admit no solution are refused. Nodes beyond those needed cancel the
    lowest remaining powers.

    Make a stencil with one of the class methods; `Stencil()` is `central()`.

    Examples:
        >>> import jaxsurr as js
        >>> nodes, weights = js.Stencil.central(4).solve(order=1)
        >>> {int(node): str(weight) for node, weight in zip(nodes, weights)}
        {1: '2/3', -1: '-2/3', 2: '-1/12', -2: '1/12'}
    """

    _family: str = eqx.field(static=True, default="central")
    _sizes: tuple[Any, ...] = eqx.field(static=True, default=(2,))
    _given: Numbers | None = eqx.field(static=True, default=None)
    _centre: bool = eqx.field(static=True, default=False)

    @classmethod
    def single(cls, *, centre: bool = True) -> "Stencil":
        """The paper's `L = 1` (Remark 1): one run a direction, at node 1.

        Args:
            centre: Whether to subtract `f(x)`, which costs one run in all. Without that the
                variance grows as the step shrinks.
        """
        return cls("single", (), fractions([1]), bool(centre))

    @classmethod
    def antithetic(cls, *, centre: bool = True) -> "Stencil":
        """Nodes 1 and -1, with weights 1/2 and `(-1)**k / 2` (Remark 4).

        `centre` is as in `single`.
        """
        return cls("antithetic", (), fractions([1, -1]), bool(centre))

    @classmethod
    def high_order(cls, accuracy: int, *, nodes: Nodes = None, centre: bool = True) -> "Stencil":
        """Bias of order `accuracy = 2L` from `L` nodes: powers `k, k + 2, ..., k + 2L - 2`.

        These are the constraints of Corollary 1. The other powers cancel only on average over the
        directions. `centre` is as in `single`.
        """
        return cls("high_order", (_even(accuracy),), _exact(nodes), bool(centre))

    @classmethod
    def central(cls, accuracy: int = 2, *, nodes: Nodes = None) -> "Stencil":
        """The paper's full set: all powers below `k + accuracy`, on `k + accuracy - 1` nodes.

        These are the constraints that follow Theorem 1.
        """
        return cls("central", (_even(accuracy),), _exact(nodes))

    @classmethod
    def forward(cls, accuracy: int = 1) -> "Stencil":
        """All powers below `k + accuracy`, on the nodes 0, 1, 2, ..."""
        return cls("forward", (_whole("accuracy", accuracy, 1),), None)

    @classmethod
    def parsimonious(cls, size: int, cancel: int, *, nodes: Nodes = None) -> "Stencil":
        """The same `size = L` nodes for every order, with `cancel = r*` at most `size - 2`.

        Orders up to `cancel` use the powers below `size`. Higher ones use the powers up to
        `cancel`, then `k, k + 1, ...`. This is the paper's equation (3).
        """
        size, cancel = _whole("size", size, 2), _whole("cancel", cancel, 0)
        if cancel > size - 2:
            raise ValueError(f"cancel must be at most size - 2 = {size - 2}, not {cancel}.")
        return cls("parsimonious", (size, cancel), _exact(nodes))

    @classmethod
    def minimal(cls, cancel: int | None = None, *, nodes: Nodes = None) -> "Stencil":
        """Powers `0, ..., cancel` and `k`, on `cancel + 2` nodes, as in Corollary 2 and Theorem 2.

        `cancel` is the paper's `r*`, held to at most `k - 1`. That is also the default, and gives
        the optimal rate: a mean squared error in `1 / N` (Corollary 4).
        """
        cancel = None if cancel is None else _whole("cancel", cancel, 0)
        return cls("minimal", (cancel,), _exact(nodes))

    @classmethod
    def intermediate(cls, cancel: int, accuracy: int, *, nodes: Nodes = None) -> "Stencil":
        """Powers `0, ..., cancel` and `k, k + 2, ...`, for a bias of order `accuracy = 2L'`.

        These are the constraints of Theorem 3.
        """
        return cls("intermediate", (_whole("cancel", cancel, 0), _even(accuracy)), _exact(nodes))

    def powers(self, order: int) -> tuple[int, ...]:
        """The powers that the family constrains, for a derivative of this order."""
        k = _whole("order", order, 1)
        match self._family, self._sizes:
            case "antithetic", _:
                powers = [k, k + 1]
            case "high_order", (accuracy,):
                powers = [*range(k, k + accuracy, 2)]
            case "central" | "forward", (accuracy,):
                powers = [*range(k + accuracy)]
            case "parsimonious", (size, cancel):
                top = range(cancel + 1, size) if k <= cancel else range(k, k + size - cancel - 1)
                powers = [*range(cancel + 1), *top]
            case "minimal", (cancel,):
                powers = [*range(k if cancel is None else min(cancel + 1, k)), k]
            case "intermediate", (cancel, accuracy):
                powers = [*range(min(cancel + 1, k)), *range(k, k + accuracy, 2)]
            case _:
                powers = [k]
        if self._centre:
            return (0, *powers)
        return tuple(powers)

    def solve(self, order: int, *, shared: int | None = None) -> tuple[Numbers, Numbers]:
        """The nodes and their exact weights, for a derivative of this order.

        Args:
            order: The order of the derivative, the paper's `|u|`.
            shared: Use nodes that serve every order from 1 to this one.
        """
        if shared is not None and _whole("shared", shared, 1) < order:
            raise ValueError(f"shared={shared} does not cover order {order}.")
        orders = (order,) if shared is None else tuple(range(1, shared + 1))
        nodes = self._nodes(orders)
        weights = solve(nodes, self.powers(order), order)
        if weights is None:
            raise ValueError(
                f"No weights on the nodes {', '.join(map(str, nodes))} meet the powers "
                f"{self.powers(order)} for order {order}. A pair +b, -b gives one even and one odd "
                "degree of freedom, and 0 an even one: add nodes, or leave out nodes=."
            )
        if self._given is None and shared is None:
            used = [i for i, weight in enumerate(weights) if weight]
            return tuple(nodes[i] for i in used), tuple(weights[i] for i in used)
        return nodes, weights

    def _nodes(self, orders: tuple[int, ...]) -> Numbers:
        """The given nodes, with 0 if the centre needs it; or the fewest that serve the orders."""
        count = max(len(self.powers(k)) for k in orders)
        if self._given is not None:
            if not self._centre or 0 in self._given:
                return self._given
            bare = Stencil(self._family, self._sizes, self._given)
            found = (solve(self._given, bare.powers(k), k) for k in orders)
            balanced = all(weights is not None and not sum(weights) for weights in found)
            return self._given if balanced else (Fraction(0), *self._given)
        if self._family not in ("forward", "high_order"):
            for nodes in (mirrored(count - (self._family == "central")), mirrored(count)):
                if all(solve(nodes, self.powers(k), k) is not None for k in orders):
                    return nodes
        # Positive nodes meet any powers, and 0 serves power 0.
        start = 0 if 0 in self.powers(orders[0]) else 1
        return fractions(range(start, start + count))

    def __repr__(self) -> str:
        parts = [repr(size) for size in self._sizes if size is not None]
        if self._given is not None and self._sizes:
            parts.append(f"nodes={[float(node) for node in self._given]}")
        if self._family in ("single", "antithetic", "high_order") and not self._centre:
            parts.append("centre=False")
        return f"Stencil.{self._family}({', '.join(parts)})"


def is_rough(stencil: Stencil) -> bool:
    """Whether the paper bounds the family's bias from one more derivative (Corollary 2)."""
    return stencil._family in ("single", "antithetic", "minimal")  # noqa: SLF001


def accuracy(nodes: Numbers, weights: Numbers, order: int, stride: int = 1) -> int:
    """The power of the step in the error along one direction.

    With `stride=2`, the power in the bias: symmetric directions average the odd ones away.
    """
    return next(p for p in itertools.count(stride, stride) if moment(nodes, weights, order + p))


def gamma(nodes: Numbers, weights: Numbers, power: int) -> float:
    """The paper's `Gamma` (section 3.2): `sum(|weights * nodes**power|)`."""
    return math.fsum(abs(w * node**power) for node, w in zip(nodes, weights, strict=True))
