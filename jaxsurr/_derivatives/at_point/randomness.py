"""All that comes from the user's key: the directions, and the keys of a stochastic model."""

import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxsurr._derivatives.at_point.allocation import Allocation
from jaxsurr._derivatives.at_point.arguments import Operands
from jaxsurr._derivatives.at_point.calibration import probe_blocks
from jaxsurr._derivatives.at_point.directions import DirectionBlock, Directions
from jaxsurr._derivatives.point import Unravel
from jaxsurr._evaluation.evaluator import Model, evaluator
from jaxsurr._evaluation.fused import call

# Folded into a key that the model also gets, and so unlike any number it would fold in itself.
_APART = 0x6A09E667


class ModelKeys(NamedTuple):
    """A stochastic model's keys: one for all probes, one for each run at `x`, one for each row."""

    probes: Any = None
    centres: Any = None
    rows: Any = None


def _uses_key(model: Any, x: Array, unravel: Unravel, args: tuple[Any, ...]) -> bool:
    like = jax.eval_shape(jax.random.key, 0)
    jaxpr = jax.make_jaxpr(lambda key: call(model, unravel(x), args, key))(like).jaxpr
    return any(jaxpr.invars[0] is used for equation in jaxpr.eqns for used in equation.invars)


def takes_key(model: Model, x: Array, operands: Operands) -> bool:
    """Whether the model is stochastic: it has a parameter `key`, not yet bound, and uses it."""
    try:
        signature = inspect.signature(model)  # pyright: ignore[reportArgumentType]
        parameter = signature.parameters["key"]
        if "key" in signature.bind_partial(x, *operands.args).arguments:
            return False
    except (KeyError, TypeError, ValueError):
        return False
    if parameter.default is not None:
        return parameter.default is parameter.empty
    if operands.on_host:
        return True
    # Every equinox layer takes key=None, and most ignore it.
    return evaluator(model).run(_uses_key, x, operands.unravel, operands.args)


def _block_counts(allocation: Allocation) -> list[tuple[DirectionBlock, int]]:
    """The block and the number of them, for each probe and then for the design."""
    probes = zip(probe_blocks(allocation.block.d), allocation.probes, strict=True)
    return [*probes, (allocation.block, allocation.blocks)]


def _model_keys(key: PRNGKeyArray, allocation: Allocation) -> ModelKeys:
    """One key for each block, or for each row if rows have their own."""
    size = allocation.block.size
    groups = jnp.arange(allocation.blocks * size)
    if not allocation.own_keys:
        groups = groups // size
    rows = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, _APART + 1), groups)
    rows = jnp.where(groups == 0, key, rows)  # so that the value at x is f(x, key=key)
    return ModelKeys(key, rows[::size][: allocation.centres], rows)


@eqx.filter_jit
def _draw(given: PRNGKeyArray, turn: Array | None, allocation: Allocation) -> tuple:
    """Random words for signs, a key for independent directions, the first row, the model's keys."""
    block, key, model_keys = allocation.block, given, ModelKeys()
    if allocation.request.keyed:
        key = jax.random.fold_in(given, _APART)
        first = given if turn is None else jax.random.fold_in(given, turn)
        model_keys = _model_keys(first, allocation)
    first_row = independent = None
    if turn is not None and block.kind == "orthogonal" and not block.is_complete:
        # An optimiser's steps work through one block, and only then draw the next.
        turns = min(2 ** block.labels[1] // block.dense, 2**30)
        key, first_row = jax.random.fold_in(key, turn // turns), turn % turns * block.dense
    elif turn is not None:
        key = jax.random.fold_in(key, turn)
    if block.dense and block.kind != "orthogonal":
        independent = jax.random.fold_in(key, 1)
    count = sum(shape.words(blocks) for shape, blocks in _block_counts(allocation))
    return jax.random.bits(key, (count,), jnp.uint32), independent, first_row, model_keys


def draw_directions(
    xp: Any, operands: Operands, allocation: Allocation
) -> tuple[list[Any], ModelKeys]:
    """The directions of each probe (`None` if it is not run) and of the design, and the keys."""
    words, key, first_row, model_keys = _draw(operands.key, operands.turn, allocation)
    words, found = xp.asarray(words), []
    for block, count in _block_counts(allocation):
        if not count:
            found.append(None)
            continue
        own, words = words[: block.words(count)], words[block.words(count) :]
        start = first_row if block is allocation.block else None
        found.append(Directions.make(block, count, own, key, start))
    return found, model_keys
