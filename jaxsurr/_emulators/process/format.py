"""The file format of a process emulator. The quoted keys are the format: never change one."""

from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array

from jaxsurr._backend.precision import in_precision_of
from jaxsurr._core.container import Contents, Stored
from jaxsurr._emulators import format as shared
from jaxsurr._emulators.fitted import FittedSurrogate
from jaxsurr._emulators.process.coding import Coding, encode, numbers, smooth_columns
from jaxsurr._emulators.process.hyperparameters import Hyperparameters, as_vector, by_name
from jaxsurr._emulators.process.tangent import Change, no_change
from jaxsurr._emulators.process.training import Fit, Member, Processes
from jaxsurr._emulators.process.warp import Warp
from jaxsurr._emulators.runs import FOLDS
from jaxsurr._inputs.joint import JointLaw

VERSION = 2  # which adds the arrays below. Version 1 has linear projections, with these values.
_LINEAR = {"offset": 0, "gain": 1, "squash": 0}


def _key(name: str) -> Array:
    """A key, standing where the type checker expects an array."""
    return cast(Array, name)


# The key of each array, in the place where it belongs.
_HYPER_KEYS = Hyperparameters(
    log_scale=_key("log_scale"),
    bend=_key("bend"),
    projection=_key("projection"),
    smoothness=_key("smoothness"),
    log_nugget=_key("log_nugget"),
    log_curvature=_key("log_curvature"),
    offset=_key("offset"),
    gain=_key("gain"),
    squash=_key("squash"),
)
_KEYS = Processes(
    fits=Fit(
        members=Member(
            vector=cast(Array, None),
            warp=Warp(
                sign=_key("warp.sign"),
                curvature=_key("warp.curvature"),
                low=_key("warp.low"),
                mean=_key("warp.mean"),
                top=_key("warp.top"),
            ),
            weights=_key("weights"),
            variance=_key("prior_variance"),
            share=_key("share"),
            change=cast(Change, None),
        ),
        centres=_key("centres"),
        used=_key("used"),
        cut_offs=_key("cut_offs"),
        noise=_key("nugget_variance"),
    ),
    coding=Coding(
        sign=_key("coding.sign"),
        origin=_key("coding.origin"),
        middle=_key("coding.middle"),
        unit=_key("coding.unit"),
    ),
    loadings=_key("loadings"),
)


def _with_members(processes: Processes, vector: Array, change: Change) -> Processes:
    members = processes.fits.members._replace(vector=vector, change=change)
    return processes._replace(fits=processes.fits._replace(members=members))


def _hyperparameters(processes: Processes) -> Hyperparameters:
    vectors = cast(Array, np.asarray(processes.fits.members.vector))
    return by_name(vectors, processes.fits.centres.shape[-1])


def version_for(processes: Processes) -> int:
    """1 for processes that came from a file of that version, so that every release opens them."""
    hyper = _hyperparameters(processes)
    is_linear = all(np.all(getattr(hyper, k) == v) for k, v in _LINEAR.items())
    return 1 if is_linear else VERSION


def to_file(emulator: FittedSurrogate, processes: Processes) -> Contents:
    """The header and the arrays."""
    meta, arrays = shared.summary_to_file(emulator)
    rest = _with_members(processes, _KEYS.fits.members.vector, _KEYS.fits.members.change)
    keys, stored = (_HYPER_KEYS, _KEYS), (_hyperparameters(processes), rest)
    own = dict(zip(jax.tree.leaves(keys), jax.tree.leaves(stored), strict=True))
    if version_for(processes) == 1:
        own = {key: array for key, array in own.items() if key not in _LINEAR}
    return meta, arrays | shared.cross_fit_to_file(emulator.cross_fit()) | own


def _check(stored: Stored, inputs: JointLaw, coding: Coding) -> None:
    _, groups, members, _, centres, slots, q = stored.arrays["weights"].shape
    keys = ("coding.sign", "coding.origin", "coding.middle", "coding.unit")
    shared.check_shapes(stored, dict.fromkeys(keys, numbers(inputs).shape))
    point = np.zeros((1, inputs.dim), np.float32)
    columns = jax.eval_shape(encode, inputs, coding, point).shape[1]
    fit, member = (1 + FOLDS, groups), (1 + FOLDS, groups, members)
    if slots > 1:
        slots = 1 + len(smooth_columns(inputs))
    rank = stored.arrays["projection"].shape[-1]
    shapes = {
        "projection": (*member, columns, rank),
        "offset": (*member, rank),
        "gain": (*member, rank),
        "squash": member,
        "weights": (*member, 2, centres, slots, q),
        "centres": (*fit, centres, columns),
        "used": (*fit, centres),
        "cut_offs": (*fit, 2, q),
        "nugget_variance": (*fit, q),
        "loadings": (groups, q, stored.arrays["q2"].size),
    }
    shapes |= dict.fromkeys(("log_scale", "bend"), (*member, columns))
    shapes |= dict.fromkeys(("smoothness", "log_nugget"), (*member, 2))
    shapes |= dict.fromkeys(("log_curvature", "warp.sign", "warp.curvature", "share"), member)
    shapes |= dict.fromkeys(("warp.low", "warp.mean", "warp.top", "prior_variance"), (*member, q))
    shared.check_shapes(stored, shapes)


def from_file(stored: Stored) -> dict[str, Any]:
    """The fields of the emulator."""
    if stored.version == 1:
        of_each, of_all = stored.arrays["projection"][..., 0, :], stored.arrays["share"]
        pairs = zip(_LINEAR.items(), (of_each, of_each, of_all), strict=True)
        linear = {key: np.full_like(like, value) for (key, value), like in pairs}
        stored = stored._replace(arrays=stored.arrays | linear)
    summary, processes = shared.summary_from_file(stored), jax.tree.map(stored.array, _KEYS)
    _check(stored, summary["inputs"], processes.coding)
    weights, columns = processes.fits.members.weights[:, :, :, 0], processes.fits.centres.shape[-1]
    zeros = in_precision_of(weights.dtype, no_change, weights, columns)
    vectors = in_precision_of(weights.dtype, as_vector, jax.tree.map(stored.array, _HYPER_KEYS))
    processes = _with_members(processes, vectors, zeros)
    return summary | dict(processes=processes, cross=shared.cross_fit_from_file(stored))
