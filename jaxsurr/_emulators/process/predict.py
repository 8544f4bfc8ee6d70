"""Evaluating trained processes, in blocks of points that stay in the cache."""

import functools

import jax
from jaxtyping import Array, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import is_double, xp
from jaxsurr._backend.compiling import call_program
from jaxsurr._backend.programs import block_size, call_fused
from jaxsurr._emulators.moments import joint_points
from jaxsurr._emulators.process.coding import encode, smooth_columns
from jaxsurr._emulators.process.hyperparameters import by_name
from jaxsurr._emulators.process.posterior import latent_mean, latent_variance, uncertainty_factor
from jaxsurr._emulators.process.tangent import Process, with_change
from jaxsurr._emulators.process.training import Fit, Member, Processes
from jaxsurr._emulators.process.tuning import TUNING
from jaxsurr._evaluation.chunks import chunk_size
from jaxsurr._inputs.joint import JointLaw

_REFERENCE_POINTS = 256  # for the mean of the uncertainty over the inputs
_EVEN_SHARE = 0.15  # of that mean, which is added at every point
# In float32, weights of this norm round a prediction by under 1e-3, and a variance by its square.
_STABLE_WEIGHTS = 1e5


def _mean(
    vector: Array, centres: Array, weights: Array, smooth: tuple[int, ...], t: Array
) -> Array:
    return latent_mean(by_name(vector, t.shape[1]), centres, weights, smooth, t)


def _latent(smooth: tuple[int, ...], fit: Fit, member: Member, t: Array) -> Float[Array, "n q"]:
    hyper, weights = by_name(member.vector, t.shape[1]), member.weights[0 if is_double(t) else 1]
    # This one step is most of a quadrature.
    arguments = member.vector, fit.centres, weights, smooth
    latent = call_fused(_mean, arguments, t, lambda: xp.linalg.norm(weights) < _STABLE_WEIGHTS)
    process = Process(hyper, member.warp, fit.centres, weights)
    return with_change(latent, member.change, process, smooth, t)


def _on_block(inputs: JointLaw, processes: Processes, x: Array) -> Float[Array, "n outputs"]:
    """`predict`, for processes that hold one fit."""
    smooth, t = smooth_columns(inputs), encode(inputs, processes.coding, x)

    @loops.checkpoint
    def average(fit: Fit) -> Array:
        def add(total: Array, member: Member) -> tuple[Array, None]:
            def added() -> Array:
                return total + member.share * member.warp.inverse(_latent(smooth, fit, member, t))

            return loops.cond(member.share > 0, added, lambda: total), None

        total = loops.scan(add, xp.zeros((len(t), len(fit.noise)), t.dtype), fit.members)[0]
        return xp.clip(total, fit.cut_offs[:1], fit.cut_offs[1:])

    return xp.einsum("gnq,gqo->no", loops.each(average, processes.fits), processes.loadings)


def predict(
    inputs: JointLaw, processes: Processes, number: Array | int, x: Float[Array, "n d"]
) -> Float[Array, "n outputs"]:
    """The standardised outputs by fit 0, or by the fit without fold `number`."""
    own = processes._replace(fits=jax.tree.map(lambda a: a[number], processes.fits))
    # As a program of its own, a block is traced once for all the places that predict.
    block = functools.partial(call_program, _on_block, inputs, own)
    return loops.map_rows(block, x, block_size(chunk_size(2 * own.fits.used.shape[1])))


def _uncertainty(
    inputs: JointLaw, processes: Processes, number: Array | int, x: Float[Array, "n d"]
) -> Float[Array, "n outputs"]:
    """The best member's posterior standard deviation, carried through its warp."""
    smooth, t = smooth_columns(inputs), encode(inputs, processes.coding, x)

    def variance(fit: Fit) -> Array:
        best: Member = jax.tree.map(lambda a: a[0], fit.members)
        some = slice(TUNING.learning_rows_of_many)  # these show where the runs are sparse
        hyper, centres = by_name(best.vector, t.shape[1]), fit.centres[some]
        factor = uncertainty_factor(hyper, centres, fit.used[some].astype(x.dtype))

        def block(t: Array) -> Array:
            left = latent_variance(hyper, centres, factor, t)
            stretch = best.warp.stretch(_latent(smooth, fit, best, t))
            return left[:, None] * best.variance[None] * stretch**2

        size = block_size(chunk_size(2 * len(fit.centres)))
        return loops.map_rows(loops.checkpoint(block), t, size)

    variances = loops.each(variance, jax.tree.map(lambda a: a[number], processes.fits))
    return xp.sqrt(xp.einsum("gnq,gqo->no", variances, processes.loadings**2) + 1e-30)


def relative_uncertainty(
    inputs: JointLaw, processes: Processes, number: Array | int, x: Float[Array, "n d"]
) -> Float[Array, "n outputs"]:
    """The posterior standard deviation over its mean across the inputs.

    Its size is calibrated on held-out runs, so only its shape matters. A little of the mean is
    mixed in, since a process is too sure of itself right beside a run.
    """
    everywhere = joint_points(inputs, _REFERENCE_POINTS)
    found = _uncertainty(inputs, processes, number, xp.concatenate([x, everywhere]))
    return _EVEN_SHARE + found[: len(x)] / found[len(x) :].mean(axis=0, keepdims=True)


def cost(processes: Processes) -> int:
    """The kernel evaluations of one prediction, with the outputs' share of the work."""
    _, groups, members, _, centres, slots, q = processes.fits.members.weights.shape
    each = 1 + (q * slots) // 8  # eight weights cost about as much as an exponential
    return groups * members * centres * each + 2 * processes.loadings.shape[-1]
