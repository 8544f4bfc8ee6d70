"""A sparse expansion with a product part.

`g = sum_t c_t psi_t + sum_{|u| > 1} coupling^(|u| - 1) prod_{j in u} g_j`, where `g_j` is the main
effect of input `j`. With `coupling = 1 / mean`, the main effects and the second sum make the pure
product `mean * prod_j (1 + g_j / mean)`: one number buys all `2^d` interactions of such a model.

A term `psi_t` is a row of atoms. Atom 0 is the constant, and atom `1 + j * degree + a` is function
`a` of input `j`. A row has a fixed number of slots. It is sorted from high to low, so its empty
slots, which hold 0, come last. Term 0 is the constant.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import xp
from jaxsurr._backend.primitives import add_at, divide, gather_rows, known_size
from jaxsurr._emulators.spectral.basis import KINK, Basis

Terms = Int[Array, "terms slots"]


class Expansion(NamedTuple):
    """Outputs that share a basis and terms. With more than one, the coupling is 0."""

    basis: Basis
    terms: Terms
    coefficients: Float[Array, "terms q"]
    coupling: Float[Array, ""]

    @property
    def is_additive(self) -> bool:
        """Whether its shapes alone show it to be one output of order 1."""
        return self.terms.shape[-1] == self.coefficients.shape[-1] == 1

    @property
    def chosen(self) -> Bool[Array, "*batch terms"]:
        """Which terms are in use, beside the constant. A derivative adds spare ones, at 0."""
        return (self.terms[..., 0] > 0) & xp.any(self.coefficients != 0, axis=-1)

    @property
    def term_inputs(self) -> Bool[Array, "terms d"]:
        """Which inputs each term involves."""
        return term_inputs(self.terms, *self.basis.mix.shape[:2])

    @property
    def main_coefficients(self) -> Float[Array, "d degree q"]:
        """The coefficients of the main effects."""
        return main_coefficients(self.terms, self.coefficients, *self.basis.mix.shape[:2])

    @property
    def input_variances(self) -> Float[Array, " d"]:
        """The variance of each main effect of the first output."""
        return xp.sum(self.main_coefficients[:, :, 0] ** 2, axis=1)

    def _by_term(self, per_atom: Float[Array, "d degree"]) -> Float[Array, " terms"]:
        """Sum a number for each function over the factors of each term."""
        return gather_rows(xp.pad(per_atom.ravel(), (1, 0)), self.terms).sum(axis=1)

    @property
    def squared_jumps(self) -> Float[Array, " q"]:
        """About the mean square of the steps at the knots, summed over the inputs."""
        steps, single = self.basis.mix[:, :, -1], is_single(self.terms)
        own = xp.sum(xp.sum(self.main_coefficients * steps[..., None], axis=1) ** 2, axis=0)
        own = own * xp.prod(1 + self.coupling**2 * self.input_variances)
        return own + xp.where(single, 0, self._by_term(steps**2)) @ self.coefficients**2

    @property
    def tail_error(self) -> Float[Array, " q"]:
        """The variance that is in doubt because the basis' quadrature cuts off a heavy tail.

        A standardised input has variance 1, so the first step of its recurrence shows the loss.
        """
        plain = (self.basis.family == 0) | (self.basis.family >= KINK)
        loss = xp.where(plain, xp.minimum(xp.abs(self.basis.recurrence[:, 0, 1] ** 2 - 1), 1), 0)
        return (
            self._by_term(xp.broadcast_to(loss[:, None], self.basis.mix.shape[:2]))
            @ self.coefficients**2
        )

    @property
    def term_variances(self) -> Float[Array, "terms q"]:
        """What each term adds to the variance of the product part, with which it may overlap."""
        main = with_constant(self.main_coefficients[:, :, :1])
        factors = gather_rows(main[:, 0], self.terms)
        is_further = (self.terms > 0) & (np.arange(self.terms.shape[1]) > 0)[None]
        factors = factors * xp.where(is_further, self.coupling, 1)
        order = xp.sum(self.terms > 0, axis=1, keepdims=True)
        overlap = xp.where(order > 1, xp.prod(factors, axis=1, keepdims=True), 0)
        return xp.where(order > 0, self.coefficients * (self.coefficients + 2 * overlap), 0)

    @property
    def variance(self) -> Float[Array, " q"]:
        """The variance of each output."""
        return self.term_variances.sum(0) + interactions(self.input_variances, self.coupling**2)

    def trimmed(self) -> "Expansion":
        """The same function, without the terms and degrees that it does not use, where allowed.

        Terms in use come first. Leading axes, as of groups of outputs, are kept.
        """
        *_, most, _ = self.terms.shape
        family, recurrence, knot, mix = self.basis
        full = mix.shape[-2]
        count = known_size(lambda: xp.max((self.terms[..., 0] > 0) * xp.arange(most)) + 1, most)
        degree = known_size(lambda: xp.max(xp.maximum(self.terms - 1, 0) % full) + 1, full)
        terms = self.terms[..., :count, :]
        if degree < full:
            terms = terms - atom_inputs(terms, full) * (full - degree)
            mix = mix[..., :degree, [*range(degree + 1), -2, -1]]
        basis = Basis(family, recurrence[..., :degree, :], knot, mix)
        return Expansion(basis, terms, self.coefficients[..., :count, :], self.coupling)

    def pieces(
        self, table: Float[Array, "d degree n"]
    ) -> tuple[Float[Array, "terms n"], Float[Array, "d n"]]:
        """The terms, and the first output's main effects, from a table of the basis."""
        effects = xp.sum(self.main_coefficients[:, :, :1] * table, axis=1)
        return products(with_constant(table), self.terms), effects

    def combine(self, columns: Float[Array, "terms n"], effects: Float[Array, "d n"]) -> Array:
        """The outputs, of shape `(q, n)`, from those pieces."""
        return self.coefficients.T @ columns + interactions(effects, self.coupling)[None]

    def component(self, t: Float[Array, "d n"], subset: Bool[Array, " d"]) -> Float[Array, "q n"]:
        """An ANOVA component: the terms of exactly these inputs, and their part of the product."""
        columns, effects = self.pieces(self.basis(t))
        own = xp.all(self.term_inputs == subset[None], axis=1, keepdims=True)
        later = subset & (xp.cumsum(subset) > 1)
        factors = xp.where(subset[:, None], effects, 1) * xp.where(later, self.coupling, 1)[:, None]
        joint = xp.where(later.any(), xp.prod(factors, axis=0, keepdims=True), 0)
        return xp.where(own, self.coefficients, 0).T @ columns + joint

    def __call__(self, t: Float[Array, "d n"]) -> Float[Array, "q n"]:
        if self.is_additive:
            effects = self.basis.series(self.main_coefficients[:, :, 0], t)
            return self.coefficients[:1] + xp.ones((1, len(t)), t.dtype) @ effects
        return self.combine(*self.pieces(self.basis(t)))


def with_constant(table: Float[Array, "d degree n"], value: float = 1) -> Float[Array, "atoms n"]:
    """A table with one row for each atom: `value` for the constant, then the functions."""
    return xp.pad(table.reshape(-1, table.shape[-1]), ((1, 0), (0, 0)), constant_values=value)


def filled_slots(terms: Terms) -> Int[Array, ""]:
    """The most factors that any term has."""
    return xp.max(xp.sum(terms > 0, axis=1))


def products(
    atoms: Float[Array, "atoms n"], terms: Terms, searching: bool = False
) -> Float[Array, "terms n"]:
    """The product of each term's atoms. A search, which needs no derivative, skips empty slots."""
    first, slots = gather_rows(atoms, terms[:, 0]), terms.shape[1]
    if slots == 1:
        return first
    slots = filled_slots(terms) if searching else known_size(lambda: filled_slots(terms), slots)

    def multiply(slot: Array, found: Array) -> Array:
        return found * gather_rows(atoms, gather_rows(terms.T, slot))

    return loops.fori_loop(1, slots, multiply, first)


def atom_inputs(atoms: Array, degree: int) -> Array:
    """The input of each atom; 0 for the constant."""
    return divide(xp.maximum(atoms - 1, 0), degree)[0]


def term_inputs(terms: Terms, d: int, degree: int) -> Bool[Array, "terms d"]:
    """Which inputs each term involves."""
    first = 1 + degree * xp.arange(d, dtype=terms.dtype)[None, None]
    return xp.any((terms[..., None] >= first) & (terms[..., None] < first + degree), axis=1)


def is_single(terms: Terms) -> Bool[Array, " terms"]:
    """Which terms belong to a main effect."""
    has_factor = terms[:, 0] > 0
    if terms.shape[1] == 1:
        return has_factor
    return has_factor & (terms[:, 1] == 0)


def main_coefficients(
    terms: Terms, coefficients: Float[Array, "terms q"], d: int, degree: int
) -> Float[Array, "d degree q"]:
    """Gather the coefficients of the one-input terms by input."""
    dense = xp.zeros((1 + d * degree, coefficients.shape[1]), coefficients.dtype)
    dense = add_at(dense, xp.where(is_single(terms), terms[:, 0], 0), coefficients)
    return dense[1:].reshape(d, degree, -1)


def interactions(effects: Float[Array, "d *batch"], coupling: Array) -> Float[Array, "*batch"]:
    """`sum_{|u| > 1} coupling^(|u| - 1) prod_{j in u} effects_j`, without cancellation."""

    def step(sums: tuple[Array, Array], effect: Array) -> tuple[tuple[Array, Array], None]:
        singles, joint = sums
        return (singles + effect, joint + coupling * effect * (singles + joint)), None

    zero = xp.zeros_like(effects[0])
    return loops.scan(step, (zero, zero), effects)[0][1]
