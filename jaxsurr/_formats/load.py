"""`load`: open whatever `save` stored."""

from jaxsurr import _plans
from jaxsurr._analyses.emulator import Emulator, public_emulator
from jaxsurr._core import container
from jaxsurr._emulators import files


def load(path: container.PathLike) -> _plans.Plan | Emulator:
    """Open a plan or an emulator stored by this or an earlier release. No code in it is run.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> plan = js.plan(inputs, key=jax.random.key(0), runs=32)
        >>> plan.save("power.plan")
        >>> js.load("power.plan")
        Plan of 32 runs of 2 inputs, for sobol
    """
    stored = container.read(path)
    if stored.kind == "plan":
        return _plans.restore(stored)
    return public_emulator(files.read(stored))
