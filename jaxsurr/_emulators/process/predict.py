"""Evaluating trained processes, in blocks of points that stay in the cache."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float

from jaxsurr._backend import loops
from jaxsurr._backend.arrays import is_double, xp
from jaxsurr._backend.programs import block_size, call_fused
from jaxsurr._emulators.moments import joint_points
from jaxsurr._emulators.process.coding import encode, smooth_columns
from jaxsurr._emulators.process.posterior import latent_mean, latent_variance, uncertainty_factor
from jaxsurr._emulators.process.tangent import Process, with_change
from jaxsurr._emulators.process.training import Fit, Member, Processes
from jaxsurr._emulators.process.tuning import TUNING
from jaxsurr._evaluation.chunks import chunk_size
from jaxsurr._inputs.joint import JointLaw

_REFERENCE_POINTS = 256  # for the mean of the uncertainty over the inputs
_EVEN_SHARE = 0.15  # of that mean, which is added at every point


def _latent(smooth: tuple[int, ...], fit: Fit, member: Member, t: Array) -> Float[Array, "n q"]:
    weights = member.weights[0 if is_double(t) else 1]
    # This one step is most of a quadrature.
    arguments = member.hyper, fit.centres, weights, smooth
    latent = call_fused(latent_mean, arguments, t, chunk_size(2 * len(fit.centres)))
    process = Process(member.hyper, member.warp, fit.centres, weights)
    return with_change(latent, member.change, process, smooth, t)


def _each_group(
    inputs: JointLaw,
    processes: Processes,
    number: Array | int,
    x: Float[Array, "n d"],
    prepare: Callable[[Fit], Callable[[Array], Array]],
) -> Float[Array, "groups n q"]:
    """Apply `prepare(fit)` to the columns of `x`, for each group's fit of this number."""
    t = encode(inputs, processes.coding, x)

    def one(fit: Fit) -> Array:
        size = block_size(chunk_size(2 * len(fit.centres)))
        return loops.map_rows(loops.checkpoint(prepare(fit)), t, size)

    return loops.each(one, jax.tree.map(lambda a: a[number], processes.fits))


def predict(
    inputs: JointLaw, processes: Processes, number: Array | int, x: Float[Array, "n d"]
) -> Float[Array, "n outputs"]:
    """The standardised outputs by fit 0, or by the fit without fold `number`."""
    smooth = smooth_columns(inputs)

    def prepare(fit: Fit) -> Callable[[Array], Array]:
        def block(t: Array) -> Array:
            def part(member: Member) -> Array:
                return loops.cond(
                    member.share > 0,
                    lambda: member.share * member.warp.inverse(_latent(smooth, fit, member, t)),
                    lambda: xp.zeros((len(t), len(member.variance)), t.dtype),
                )

            average = loops.each(part, fit.members).sum(axis=0)
            return xp.clip(average, fit.cut_offs[:1], fit.cut_offs[1:])

        return block

    targets = _each_group(inputs, processes, number, x, prepare)
    return xp.einsum("gnq,gqo->no", targets, processes.loadings)


def _uncertainty(
    inputs: JointLaw, processes: Processes, number: Array | int, x: Float[Array, "n d"]
) -> Float[Array, "n outputs"]:
    """The best member's posterior standard deviation, carried through its warp."""
    smooth = smooth_columns(inputs)

    def prepare(fit: Fit) -> Callable[[Array], Array]:
        best: Member = jax.tree.map(lambda a: a[0], fit.members)
        some = slice(TUNING.learning_rows_of_many)  # these show where the runs are sparse
        centres = fit.centres[some]
        factor = uncertainty_factor(best.hyper, centres, fit.used[some].astype(x.dtype))

        def block(t: Array) -> Array:
            left = latent_variance(best.hyper, centres, factor, t)
            stretch = best.warp.stretch(_latent(smooth, fit, best, t))
            return left[:, None] * best.variance[None] * stretch**2

        return block

    variances = _each_group(inputs, processes, number, x, prepare)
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
