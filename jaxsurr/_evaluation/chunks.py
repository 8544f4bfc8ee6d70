"""Mapping a function over many items, in cache-sized chunks and across devices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree


def chunk_size(numbers_per_item: int) -> int:
    """How many items to take at once: enough to fill a CPU's cache, or to keep a GPU busy."""
    # In float32, 1 MB for a core's second-level cache, and 128 MB for an accelerator.
    numbers = 2**18 if jax.default_backend() == "cpu" else 2**25
    return max(1, numbers // max(1, numbers_per_item))


def _count(items: PyTree) -> int:
    return jax.tree.leaves(items)[0].shape[0]


def map_chunks(
    function: Callable[[PyTree], PyTree], items: PyTree, chunk: int, mesh: Mesh | None = None
) -> PyTree:
    """`vmap(function)(items)`, with at most `chunk` items in flight on each device."""
    if mesh is not None:
        return _map_sharded(lambda part: map_chunks(function, part, chunk), items, mesh)
    count = _count(items)
    if count <= chunk:
        return jax.vmap(function)(items)
    chunk = _even_chunk(count, chunk)
    return jax.lax.map(function, items, batch_size=chunk if chunk > 1 else None)


def _even_chunk(count: int, chunk: int) -> int:
    """The largest size up to `chunk` that divides `count`, or `chunk` if it is under a quarter.

    With no remainder, the function is compiled for one size only.
    """
    return next((c for c in range(chunk, chunk // 4, -1) if count % c == 0), chunk)


def map_columns(
    function: Callable[[PyTree], Array], columns: PyTree, chunk: int, mesh: Mesh | None = None
) -> Array:
    """`function(columns)`, where all arrays share a last axis, a slice of it at a time."""
    count = jax.tree.leaves(columns)[0].shape[-1]
    if mesh is None and count <= chunk:
        return function(columns)
    chunk = _even_chunk(count, chunk if mesh is None else max(1, min(chunk, count // mesh.size)))
    whole = count - count % chunk
    slices = jax.tree.map(
        lambda a: jnp.moveaxis(a[..., :whole].reshape(*a.shape[:-1], -1, chunk), -2, 0), columns
    )
    results = jnp.moveaxis(map_chunks(function, slices, 1, mesh), 0, -2)
    results = results.reshape(*results.shape[:-2], whole)
    if whole == count:
        return results
    return jnp.concatenate([results, function(jax.tree.map(lambda a: a[..., whole:], columns))], -1)


def check_mesh(mesh: object) -> None:
    """Refuse anything but a mesh of devices, or `None`."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, as in jax.make_mesh((jax.device_count(),), "
            f"('runs',)), not {type(mesh).__name__}."
        )


def _map_sharded(function: Callable[[PyTree], PyTree], items: PyTree, mesh: Mesh) -> PyTree:
    """Give each device an equal share of the items, and every device all the results."""
    check_mesh(mesh)
    count = _count(items)
    if count % mesh.size:
        padded = np.minimum(np.arange(count + -count % mesh.size), count - 1)
        items = jax.tree.map(lambda a: a[jnp.asarray(padded)], items)
    # Under `jax.set_mesh` only that mesh may be used, and its axes may be explicit ones, which
    # would not split the items unasked. So each device is given all, and takes its own share.
    devices = jax.sharding.get_abstract_mesh()
    if devices.empty:
        devices = Mesh(mesh.devices.ravel(), ("runs",))
    elif devices.size != mesh.size:
        raise ValueError(
            f"mesh has {mesh.size} device(s), but the mesh of jax.set_mesh has {devices.size}: "
            "pass the same mesh to both."
        )
    share = _count(items) // mesh.size

    def on_device(items: PyTree) -> PyTree:
        start = jax.lax.axis_index(devices.axis_names) * share
        part = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, share), items)
        return jax.lax.all_gather(function(part), devices.axis_names, tiled=True)

    whole = PartitionSpec()
    results = jax.shard_map(
        on_device, mesh=devices, in_specs=whole, out_specs=whole, check_vma=False
    )(items)
    return jax.tree.map(lambda a: a[:count], results)
