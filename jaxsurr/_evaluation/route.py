"""The evaluate step: the one place that decides how a model is run."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from jaxsurr._checks import is_traced
from jaxsurr._evaluation.chunks import chunk_size, map_chunks, map_columns
from jaxsurr._evaluation.fused import call, value_and_jacobian
from jaxsurr._evaluation.host import HostModel
from jaxsurr._inputs.inputs import Inputs

Model = Callable[..., Any] | HostModel
T = TypeVar("T")
_NARROW = 16  # up to this many inputs, a model runs faster on columns


class _ByIdentity:
    """Lets a callable that cannot be hashed be a static argument."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.model is self.model


@functools.cache
def _compiled(core: Callable[..., T]) -> Callable[..., T]:
    return eqx.filter_jit(core)


def is_eager(*arguments: Any) -> bool:
    """Whether work on `arguments` gives numbers now, under no JAX transformation."""
    return not is_traced((arguments, jnp.add(0, 0)))


def in_float64(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call `function` with 64-bit floats on. If they were off, its arrays come back as NumPy's."""
    if jnp.result_type(float) == np.float64:
        return function(*args, **kwargs)
    with jax.enable_x64(True):
        result = function(*args, **kwargs)

        def keep(leaf: Any) -> Any:
            is_wide = isinstance(leaf, jax.Array) and leaf.dtype in (np.float64, np.int64)
            return np.asarray(leaf) if is_wide else leaf

        return jax.tree.map(keep, result)


def run(core: Callable[..., T], model: Model, *args: Any, **kwargs: Any) -> T:
    """Call `core(model, ...)`: under one jit, or step by step in float64 for a black box."""
    if isinstance(model, HostModel):
        inputs = next((a for a in (*args, *kwargs.values()) if isinstance(a, Inputs)), None)
        with model.analysis(inputs):
            if is_eager(args, kwargs):
                return in_float64(core, model, *args, **kwargs)
            return _compiled(core)(model, *args, **kwargs)
    if not callable(model):
        raise TypeError(f"The model must be a function f(x), not {type(model).__name__}.")
    if type(model).__hash__ is None and jax.tree_util.all_leaves([model]):
        model = _ByIdentity(model)
    return _compiled(core)(model, *args, **kwargs)


def keeping_runs(model: Model) -> contextlib.AbstractContextManager[None]:
    """Extend a black box's care for its finished runs over the work that follows `run`."""
    return model.analysis(None) if isinstance(model, HostModel) else contextlib.nullcontext()


def output_type(model: Model, d: int) -> jax.ShapeDtypeStruct:
    """The shape and precision of the model's output at a point of `d` inputs, without a run."""
    point = jax.ShapeDtypeStruct((d,), jnp.result_type(float))
    if isinstance(model, HostModel):
        return jax.ShapeDtypeStruct(model.output_shape, point.dtype)
    return jax.eval_shape(lambda x: call(model, x), point)


def evaluate_groups(
    model: Model,
    build: Callable[[Any], Float[Array, "m d"]],
    items: PyTree,
    *,
    args: tuple[Any, ...] = (),
    unravel: Callable[[Array], Any] | None = None,
    keys: Any = None,
    drop: bool = False,
    mesh: Mesh | None = None,
) -> Float[Array, "g m *output"]:
    """Run the model on the points `build(item)` of each item, made only when they are needed.

    `unravel` turns a row into the model's first argument. The rows of one group share its key.
    """
    shape = unravel or (lambda row: row)
    g, m, d = jax.eval_shape(jax.vmap(build), items).shape
    if isinstance(model, HostModel):
        _refuse_mesh(mesh)
        rows = eqx.filter_vmap(shape)(jax.vmap(build)(items).reshape(g * m, d))
        keys = None if keys is None else keys[np.repeat(np.arange(g), m)]
        return jnp.asarray(model.batch(rows, args, keys, drop)).reshape(g, m, *model.output_shape)

    def group(pair: tuple[Any, Any]) -> Array:
        item, key = pair
        return map_chunks(
            lambda row: call(model, shape(row), args, key), build(item), chunk_size(d)
        )

    return map_chunks(group, (items, keys), chunk_size(m * d), mesh)


def evaluate(
    model: Model,
    points: Float[Array, "n d"],
    *,
    args: tuple[Any, ...] = (),
    unravel: Callable[[Array], Any] | None = None,
    keys: Any = None,
    drop: bool = False,
    mesh: Mesh | None = None,
    gradients: bool = False,
) -> Any:
    """Values `(n, *output)` at the points; with `gradients`, also Jacobians `(n, *output, d)`."""
    if not gradients:
        return evaluate_groups(
            model,
            lambda row: row[None],
            points,
            args=args,
            unravel=unravel,
            keys=keys,
            drop=drop,
            mesh=mesh,
        )[:, 0]
    function = require_jax(model)
    shape = unravel or (lambda row: row)

    def one(pair: tuple[Array, Any]) -> tuple[Array, Array]:
        row, key = pair
        return value_and_jacobian(lambda x: call(function, shape(x), args, key), row)

    return map_chunks(one, (points, keys), chunk_size(math.prod(points.shape[1:])), mesh)


def evaluate_columns(
    model: Model,
    build: Callable[[Any], Float[Array, "m d c"]],
    columns: PyTree,
    *,
    drop: bool = False,
    mesh: Mesh | None = None,
) -> Float[Array, "*output m n"]:
    """Like `evaluate_groups`, with the `n` items on the last axis of everything.

    `build` takes any number of columns. With few inputs this layout is about three times as fast
    on a CPU, whose vector units then work across points. With many, rows are the faster.
    """
    m, d, _ = jax.eval_shape(build, columns).shape
    if isinstance(model, HostModel) or d > _NARROW:

        def build_one(item: PyTree) -> Array:
            return build(jax.tree.map(lambda a: a[..., None], item))[..., 0]

        items = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), columns)
        values = evaluate_groups(model, build_one, items, drop=drop, mesh=mesh)
        return jnp.moveaxis(values, (0, 1), (-1, -2))
    across = jax.vmap(jax.vmap(lambda x: call(model, x), -1, -1), 0, -2)
    return map_columns(lambda part: across(build(part)), columns, chunk_size(m * d // 4), mesh)


def rows_to_columns(values: Float[Array, "rows *output"], m: int) -> Float[Array, "*output m n"]:
    """Rearrange results that come `m` rows an item, as `evaluate_columns` returns them."""
    return jnp.moveaxis(values.reshape(-1, m, *values.shape[1:]), (0, 1), (-1, -2))


def require_jax(model: Model) -> Callable[..., Any]:
    """The model itself, if autodiff can see into it."""
    if isinstance(model, HostModel):
        raise TypeError(
            "Autodiff cannot see into a black box: leave out derivatives='autodiff', or give its "
            "gradients to js.screen_gradients or js.fit."
        )
    return model


def _refuse_mesh(mesh: Mesh | None) -> None:
    if mesh is not None:
        raise ValueError("mesh= shards JAX models only: give js.blackbox an executor= instead.")


def map_blocks(
    model: Model, block: Callable[[Any, Mesh | None], Any], items: PyTree, mesh: Mesh | None
) -> PyTree:
    """Stack `block(item, mesh)` over the items, one at a time, where each block runs the model.

    Whole blocks go to the devices if there are enough; otherwise each block shards its own runs.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    if isinstance(model, HostModel):
        _refuse_mesh(mesh)
    if count == 1 or (isinstance(model, HostModel) and is_eager(items)):
        results = [block(jax.tree.map(lambda a, k=k: a[k], items), mesh) for k in range(count)]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *results)
    if mesh is not None and count >= mesh.size:
        return map_chunks(lambda item: block(item, None), items, 1, mesh)
    return map_chunks(lambda item: block(item, mesh), items, 1)
