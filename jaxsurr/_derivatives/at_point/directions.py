"""A design's directions and its lines, made one at a time, and sums over those directions."""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxsurr._backend.arrays import constant
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.subsets import subsets_of_size
from jaxsurr._derivatives.estimator import direction_sum, subset_product
from jaxsurr._derivatives.records import pytree, static
from jaxsurr._designs import perturbations, walsh

# So that bounds can hold, normal entries stop at six standard deviations: 4e-9 of their variance.
NORMAL_LIMIT = 6.0
_NUMBERS_AT_ONCE = 2**19


@dataclasses.dataclass(frozen=True)
class DirectionBlock:
    """The shape of one block: `dense` rows that move every input, then sparse ones.

    A sparse row moves the inputs of one subset. There is one for each subset up to size `depth`.
    Orthogonal rows separate the subsets up to `order`; `mirrored` is as in `walsh.labels`. `width`
    multiplies independent draws, and is the paper's `xi` for uniform ones.
    """

    kind: str
    d: int
    dense: int = 0
    depth: int = 0
    order: int = 1
    mirrored: bool = False
    width: float = 1.0

    @functools.cached_property
    def size(self) -> int:
        return self.dense + sum(math.comb(self.d, k) for k in range(1, self.depth + 1))

    @property
    def is_axes(self) -> bool:
        """Whether row `j` moves input `j` and there are no others."""
        return self.dense == 0 and self.depth == 1

    @property
    def labels(self) -> tuple[np.ndarray, int]:
        return walsh.labels(self.d, self.order, self.mirrored)

    @property
    def is_complete(self) -> bool:
        """Whether a block leaves no sampling error."""
        if self.kind == "orthogonal":
            return self.dense == 2 ** self.labels[1]
        return self.dense == 0

    @property
    def variance(self) -> float:
        """The mean square of an entry that moves: the paper's `sigma**2`."""
        return perturbations.variance(self.kind, 1) * self.width**2

    @property
    def magnitude(self) -> float:
        """The largest absolute value of an entry."""
        return min(perturbations.magnitude(self.kind), NORMAL_LIMIT) * self.width

    def words(self, blocks: int) -> int:
        """The random words that `Directions` needs: four to shuffle rows, and one bit a sign."""
        if self.kind != "orthogonal" or not blocks:
            return 0
        return 4 + math.ceil(blocks * self.d / 32)

    def columns(self, subsets: np.ndarray) -> np.ndarray:
        """The columns of the Walsh-Hadamard matrix that belong to subsets of one size."""
        return np.bitwise_xor.reduce(self.labels[0][subsets], axis=1).astype(np.int32)

    def spare_columns(self, order: int) -> np.ndarray:
        """A mask of the columns that hold nothing but error, in the transform for this order."""
        spare = np.ones(self.dense, bool)
        for k in range(self.order + 1):
            if not (self.mirrored and (order - k) % 2):
                spare[self.columns(subsets_of_size(self.d, k)) if k else 0] = False
        return spare


@pytree
class Directions:
    """Rows for a number of blocks. Orthogonal blocks differ in the signs of their columns."""

    block: DirectionBlock = static()
    blocks: int = static()
    flips: Float[Array, "blocks d"] | None = None
    # Chooses the order of an orthogonal block's rows, when only some are run.
    salt: UInt32[Array, " 4"] | None = None
    key: PRNGKeyArray | None = None
    # Where part of a block begins, in the shuffled order of its rows.
    start: Int[Array, ""] | None = None

    def _dense(self, number: Array, row: Array) -> Float[Array, " d"]:
        block = self.block
        if self.flips is not None and self.salt is not None:
            labels, bits = block.labels
            if self.start is not None:
                row = row + self.start
            row = row.astype(jnp.uint32)
            if not block.is_complete:
                row = walsh.shuffle(row, bits, self.salt)
            return _of_block(self.flips, number) * walsh.entries(row, labels)
        assert self.key is not None
        drawn = perturbations.draw(block.kind, jax.random.fold_in(self.key, row), 1, block.d)[0]
        return block.width * jnp.clip(drawn, -NORMAL_LIMIT, NORMAL_LIMIT)

    def _sparse(self, row: Array) -> Float[Array, " d"]:
        d, depth = self.block.d, self.block.depth
        if depth == 1:
            return (jnp.arange(d) == row).astype(float)
        table = np.concatenate(
            [
                np.pad(subsets_of_size(d, k), ((0, 0), (0, depth - k)), "edge")
                for k in range(1, depth + 1)
            ]
        )
        return (jnp.asarray(table)[row][:, None] == jnp.arange(d)[None]).any(axis=0).astype(float)

    def row(self, number: Array, row: Array, inward: Array | None) -> Float[Array, " d"]:
        """One direction of block `number`; entries take the sign of `inward` where that is not 0.

        A dense row is shifted, not reflected: its entries then keep their covariances.
        """
        block, parts = self.block, []
        if block.dense:
            dense = self._dense(number, row)
            parts.append(dense if inward is None else dense + block.magnitude * inward)
        if block.depth:
            sparse = self._sparse(row - block.dense)
            parts.append(sparse if inward is None else jnp.where(inward < 0, -sparse, sparse))
        return parts[0] if len(parts) == 1 else jnp.where(row < block.dense, *parts)

    def from_columns(
        self, transformed: Float[Array, "blocks dense c o"], subsets: np.ndarray
    ) -> Float[Array, "blocks subsets c o"]:
        """The partials, from the transform of complete orthogonal blocks."""
        assert self.flips is not None
        signs = self.flips[:, subsets].prod(axis=-1)
        return transformed[:, self.block.columns(subsets)] * signs[:, :, None, None]

    @eqx.filter_jit
    def from_sample(
        self, along: Float[Array, "dense o"], order: int
    ) -> tuple[Float[Array, "subsets o"], Float[Array, "subsets o"]]:
        """The estimator of section 3.3 with steps of 1, and the mean square of its terms.

        `along` has each dense row's stencil sum. The rows are drawn again, a chunk at a time.
        """
        subsets, n = subsets_of_size(self.block.d, order), len(along)
        chunk = min(n, max(1, _NUMBERS_AT_ONCE // max(self.block.d, subsets.size)))
        has_signs = self.block.kind in ("orthogonal", "signs")  # whose squares are all 1

        def chunk_sums(pair: tuple[Array, Array]) -> Array:
            rows, sums = pair
            v = jax.vmap(lambda row: self._dense(jnp.int32(0), row))(rows) / self.block.variance
            selectors = subset_product(v.T, subsets)
            if has_signs:
                return direction_sum(sums, selectors)[None]
            return jnp.stack([direction_sum(sums, selectors), direction_sum(sums**2, selectors**2)])

        padded = jnp.pad(along, ((0, -n % chunk), (0, 0))).reshape(-1, chunk, along.shape[1])
        rows = jnp.arange(len(padded) * chunk).reshape(-1, chunk)
        if len(rows) == 1:
            means = chunk_sums((rows[0], padded[0])) / n
        else:
            means = _sum_map(chunk_sums, (rows, padded)) / n
        if has_signs:
            square = jnp.mean(along**2, axis=0, keepdims=True)
            return means[0], jnp.broadcast_to(square, means[0].shape)
        return means[0], means[1]


@pytree
class StencilLines:
    """The points `x + node * step * direction`, for every row of every block.

    Only the inputs in `subset` move, or all if it is `None`. `step` and `inward` have a row for
    each block or one for all. The second row of `nodes`, if any, is for lines next to a bound,
    where `inward` is 1 or -1 for the inputs that may only rise or fall.
    """

    x: Float[Array, " inputs"]
    directions: Directions
    nodes: Float[EitherArray, "sides n"]
    step: Float[Array, "blocks d"]
    inward: Float[Array, "blocks d"] | None
    subset: tuple[int, ...] | None = static()

    @property
    def count(self) -> int:
        return self.directions.blocks * self.directions.block.size

    def sides(self) -> Int[Array, " rows"] | np.ndarray:
        """Which nodes the rows of the first block use: one entry for each row, or one for all."""
        if self.inward is None:
            return np.zeros(1, int)
        turned = self.inward[0] != 0
        if self.directions.block.is_axes:
            return turned.astype(int)
        return turned.any(keepdims=True).astype(int)

    def by_side(self, table: np.ndarray) -> Array:
        """Each row's entry, from a table for the usual nodes and the one-sided ones."""
        return constant(table)[self.sides()]

    def points(self, index: Array) -> Float[Array, "n inputs"]:
        """The points of one line, whose `index` counts the rows of all blocks."""
        block = self.directions.block
        number, row, size = jnp.int32(0), index, np.array(block.size, index.dtype)
        if self.directions.blocks > 1:
            number, row = jax.lax.div(index, size), jax.lax.rem(index, size)
        inward, nodes = None, self.nodes[0]
        if self.inward is not None:
            inward = _of_block(self.inward, number)
            turned = inward[row] != 0 if block.is_axes else (inward != 0).any()
            nodes = jnp.where(turned, self.nodes[1], nodes)
        move = _of_block(self.step, number) * self.directions.row(number, row, inward)
        if self.subset is not None:
            move = jnp.zeros_like(self.x).at[np.array(self.subset)].set(move)
        return self.x[None] + nodes[:, None] * move[None]


def along_axes(d: int) -> Directions:
    """The directions whose row `j` moves input `j`."""
    return Directions(DirectionBlock("coordinate", d, depth=1), 1)


def _of_block(table: Array, number: Array) -> Array:
    """The entry of a block, from a table that has one for each or one for all."""
    return table[0] if len(table) == 1 else table[number]


def _sum_map(function: Callable[[tuple[Array, Array]], Array], items: tuple[Array, Array]) -> Array:
    """The sum of `function` over items, compensated so that float32 keeps its digits."""
    like = jax.eval_shape(function, jax.tree.map(lambda a: a[0], items))

    def add(carry: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple, None]:
        total, lost = carry
        term = function(item) + lost
        return (total + term, term - ((total + term) - total)), None

    zeros = jnp.zeros(like.shape, like.dtype)
    return jax.lax.scan(add, (zeros, zeros), items)[0][0]
