"""How many runs, inputs and outputs an emulator takes."""

from jaxsurr._core.checks import check_runs
from jaxsurr._emulators.runs import MIN_RUNS
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs

# These limits keep a fit under 2 GB.
MAX_RUNS, MAX_INPUTS = 20_000, 300
MAX_ENTRIES, MAX_GRADIENT_ENTRIES = 400_000, 100_000  # runs times inputs
MAX_NUMBERS = 20_000_000  # values and slopes of all outputs
# Runs are padded to these sizes, and then to three sizes an octave, so that nearby budgets share
# their compiled programs.
_SMALL_SIZES = (16, 24, 32, 44, 64, 88, 128)
_IN_AN_OCTAVE = (1.25, 1.625, 2)


def most_runs(inputs: JointLaw) -> int:
    """The most runs without gradients that an emulator of these inputs takes."""
    return min(MAX_RUNS, MAX_ENTRIES // inputs.varying().dim)


def check_size(inputs: JointLaw, runs: int, has_gradients: bool = False, outputs: int = 1) -> int:
    """Return the number of runs, if a fit of this size is possible and within the limits."""
    d, most = inputs.varying().dim, most_runs(inputs)
    if outputs == 0:
        raise ValueError("The model's output is empty: it must give at least one number.")
    runs = check_runs(runs, MIN_RUNS, "an emulator")
    remedy = "js.screen (js.screen_gradients for given data), whose cost is linear in both"
    if d > MAX_INPUTS:
        raise ValueError(
            f"An emulator takes up to {MAX_INPUTS} varying inputs, not {d:,}. For many inputs or "
            f"runs use {remedy}, and fix the inputs that do not matter."
        )
    what, numbers = "runs", outputs
    if has_gradients:
        what, numbers = "runs with gradients", outputs * (1 + d)
        most = min(most, MAX_GRADIENT_ENTRIES // d)
    most = min(most, MAX_NUMBERS // numbers)
    if runs > most:
        raise ValueError(
            f"An emulator takes up to {most:,} {what} for {d} inputs and {outputs:,} output(s), "
            f"not {runs:,}. For many inputs or runs use {remedy}."
        )
    return runs


def check_outputs(inputs: JointLaw, runs: int, has_gradients: bool, outputs: Outputs) -> None:
    """`check_size` for each part of the output, since each has a fit of its own."""
    for size in {part.size for part in outputs.parts.values()}:
        check_size(inputs, runs, has_gradients, size)


def padded_size(n: int) -> int:
    """The size of the arrays that hold `n` runs."""
    if n <= _SMALL_SIZES[-1]:
        return next(size for size in _SMALL_SIZES if size >= n)
    octave = 2 ** ((n - 1).bit_length() - 1)
    return min(MAX_RUNS, next(int(octave * k) for k in _IN_AN_OCTAVE if octave * k >= n))
