"""`emulate`: a fast stand-in for a model, by either method."""

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxsurr._checks import check_choice
from jaxsurr._designs.scheme import Scheme
from jaxsurr._emulators.kernel.build import emulate_kernel
from jaxsurr._emulators.kernel.emulator import KernelEmulator
from jaxsurr._emulators.spectral.api import emulate_spectral
from jaxsurr._emulators.spectral.emulator import SpectralEmulator
from jaxsurr._evaluation.route import Model
from jaxsurr._inputs.inputs import Inputs


def emulate(
    f: Model,
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    order: int | None = None,
    method: str = "spectral",
    derivatives: str | None = None,
    sampling: Inputs | None = None,
    scheme: Scheme | None = None,
    directions: int | None = None,
    on_failure: str = "raise",
    mesh: Mesh | None = None,
) -> SpectralEmulator | KernelEmulator:
    """Build an emulator from runs of a model at Sobol' points.

    Args:
        f: The model, from a point `(d,)` to a number or an array; or a `blackbox`.
        inputs: The inputs' distributions.
        key: A JAX PRNG key, which scrambles the points.
        runs: The budget of model runs.
        order: The most inputs in one interaction, the paper's `s`. By default the spectral method
            has no limit, and the kernel method has order 1.
        method: `"spectral"` fits a sparse expansion, and is the more accurate for a budget.
            `"kernel"` is the paper's emulator, which integrates cross-partials and fits nothing.
        derivatives: `"autodiff"` uses exact derivatives; a value with its derivatives is one run.
        sampling: For the kernel method, the paper's `G`: where to put the points, within the
            inputs' support. By default, the inputs' own distributions.
        scheme: For the kernel method, how to difference, as in `screen`.
        directions: For the kernel method, as in `screen`.
        on_failure: `"raise"` or `"drop"`, for runs that give NaN or infinity.
        mesh: Devices to share the model runs among.

    Returns:
        The emulator. Look at its `q2` before you rely on it.
    """
    check_choice("method", method, ("spectral", "kernel"))
    shared = {"key": key, "runs": runs, "order": order, "derivatives": derivatives, "mesh": mesh}
    own = {"sampling": sampling, "scheme": scheme, "directions": directions}
    if method == "kernel":
        return emulate_kernel(f, inputs, on_failure=on_failure, **shared, **own)
    for name, value in own.items():
        if value is not None:
            raise ValueError(f"{name}= is for method='kernel'; the spectral method has none.")
    return emulate_spectral(f, inputs, on_failure=on_failure, **shared)
