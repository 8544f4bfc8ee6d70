"""Ask and tell: points go out, values come back."""

from typing import TYPE_CHECKING, Unpack, cast

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from jaxsurr._analyses.sobol.result import SobolIndices
from jaxsurr._backend.precision import in_float64, in_precision_of, is_eager
from jaxsurr._core.checks import check_choice, check_key, is_traced
from jaxsurr._core.container import PathLike, Stored
from jaxsurr._core.waiting import waiting
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy, failure_notes
from jaxsurr._evaluation.given import naming_short_rows
from jaxsurr._formats.plan_results import ID_HEADINGS, plain, read_plan_results, set_aside
from jaxsurr._formats.plans import read_plan, write_plan
from jaxsurr._inputs.inputs import Inputs, joint_law, public_inputs
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.tables import import_pandas
from jaxsurr._screening.plan import (
    DesignOptions,
    ScreenPlan,
    screen_design,
    screen_reduce,
    with_notes,
)
from jaxsurr._screening.result import Screening
from jaxsurr._studies.sobol import sobol_design, sobol_reduce

if TYPE_CHECKING:
    import pandas

__all__ = ["ID_HEADINGS", "Plan", "plain", "plan", "restore"]


class Plan(eqx.Module):
    """The points at which to run a model, for you to run in any way. `plan` makes one.

    Attributes:
        points: One row a run, in float64 whatever JAX's setting.
        task: `"sobol"` or `"screen"`.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> plan = js.plan(inputs, key=jax.random.key(0), runs=32)
        >>> plan.task, plan.points.shape
        ('sobol', (32, 2))
    """

    _law: JointLaw
    points: Float[np.ndarray, "runs d"]
    task: str = eqx.field(static=True)
    _screening: ScreenPlan | None

    @property
    def inputs(self) -> Inputs:
        """The inputs."""
        return public_inputs(self._law)

    @property
    def runs(self) -> int:
        """The number of points, which is at most the budget."""
        return self.points.shape[-2]

    def to_pandas(self) -> "pandas.DataFrame":
        """The points with a column for each input, and categories as they were written.

        The index counts the runs from 1. Add columns of results, and `analyze` takes the frame.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> plan = js.plan(inputs, key=jax.random.key(0), runs=32)
            >>> print(plan.to_pandas().to_csv().splitlines()[0])
            run,volts,amps
        """
        pandas, names = import_pandas(), self._law.names
        heading = next((name for name in ID_HEADINGS if name not in names), None)
        index = pandas.RangeIndex(1, self.runs + 1, name=heading)
        return pandas.DataFrame(self._law.decode(self.points), index=index, copy=True)

    def analyze(
        self, y: PyTree, *, method: str = "auto", on_failure: str = "raise"
    ) -> SobolIndices | Screening:
        """The result that `sobol` or `screen` gives for a black box with these values.

        A screening warns if the values are rounded too coarsely for its steps.

        Args:
            y: The model's values, of shape `(runs, *output)`, in the order of `points`; NaN for a
                run that failed. A dict of columns, a list of dicts or a frame of several columns
                gives named outputs. Rows may be in any order if there is a column or an index
                named `run`, with ids from 1. Columns named as inputs are checked against `points`.
            method: The emulator of a plan for `sobol`.
            on_failure: `"raise"` or `"drop"`, for runs with NaN or infinity.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> plan = js.plan(inputs, key=jax.random.key(0), runs=32)
            >>> runs = plan.to_pandas()
            >>> runs["power"] = runs["volts"] * runs["amps"]
            >>> print(plan.analyze(runs).main.round(2))
            [0.19 0.75]
        """
        with naming_short_rows(set_aside(y, self._law)[0]):
            return self._analyze(y, method, on_failure)

    def _analyze(self, y: PyTree, method: str, on_failure: str) -> SobolIndices | Screening:
        drop, screening = check_policy(on_failure), self._screening
        outputs, values = read_plan_results(self._law, self.points, y)
        if screening is None:
            return sobol_reduce(self._law, self.points, values, on_failure, method, outputs)
        if method != "auto":
            raise ValueError("method= chooses an emulator, and a screening has none.")
        if not is_eager(self, values):
            return apply_failure_policy(screen_reduce(screening, values, outputs, drop), on_failure)
        any_failed = not np.isfinite(values).all()
        with waiting("Screening"):
            result = in_float64(screen_reduce, screening, values, outputs, any_failed)
            notes = failure_notes(self._law, self.points, values)
            result = with_notes(result, notes, screening, values)
        return apply_failure_policy(result, on_failure, lambda: (self.points, values))

    def save(self, path: PathLike) -> None:
        """Store the plan for `jaxsurr.load`. It holds the points, so any later JAX can read it.

        Examples:
            >>> import jax
            >>> import jaxsurr as js
            >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
            >>> plan = js.plan(inputs, key=jax.random.key(0), runs=32)
            >>> plan.save("power.plan")
            >>> print((js.load("power.plan").points == plan.points).all())
            True
        """
        if is_traced(self) or self.points.ndim != 2:
            raise TypeError("Only one plan can be saved, and outside jit, vmap and grad.")
        write_plan(path, self._law, self.points, self.task, self._screening)

    def __repr__(self) -> str:
        return f"Plan of {self.runs:,} runs of {self._law.dim} inputs, for {self.task}"


def plan(
    inputs: Inputs,
    *,
    key: PRNGKeyArray,
    runs: int,
    task: str = "sobol",
    **options: Unpack[DesignOptions],
) -> Plan:
    """Choose the points of `sobol` or `screen`, to run them elsewhere and analyse them later.

    Args:
        inputs: The inputs' distributions.
        key: A JAX PRNG key. The points are those of the direct call with the same key.
        runs: The budget of model runs. A screening may use a few less: see `Plan.runs`.
        task: `"sobol"` or `"screen"`.
        **options: For a screening, the options of `screen` that shape its design, such as `order`
            and `digits`: the significant digits that the results will have.

    Returns:
        The plan, with `points`, `analyze(y)` and `save(path)`.

    Examples:
        >>> import jax
        >>> import jaxsurr as js
        >>> inputs = js.Inputs({"volts": (1, 3), "amps": (0, 4)})
        >>> plan = js.plan(inputs, key=jax.random.key(0), runs=32)
        >>> y = [volts * amps for volts, amps in plan.points]  # run them anywhere, at any time
        >>> print(plan.analyze(y).total.round(2))
        [0.25 0.81]
    """
    check_choice("task", task, ("sobol", "screen"))
    allowed = DesignOptions.__annotations__ if task == "screen" else ()
    if unknown := [name for name in options if name not in allowed]:
        takes = f"takes {', '.join(allowed)}" if allowed else "takes none: see task='screen'"
        raise TypeError(f"{unknown[0]} is no option of a plan for {task}, which {takes}.")

    def design(inputs: JointLaw, key: PRNGKeyArray) -> Plan:
        if task == "screen":
            screening = screen_design(inputs, key, runs, **options)
            points = screening.points()
        else:
            screening, points = None, sobol_design(inputs, key, runs)
        return Plan(inputs, _locked(points), task, screening)

    with waiting("Choosing the points"):
        return in_precision_of(np.float64, design, joint_law(inputs), check_key(key))


def _locked(points: ArrayLike) -> np.ndarray:
    """The points as NumPy holds them, safe from a model that writes into its argument."""
    if is_traced(points):
        return cast(np.ndarray, points)
    points = np.array(points, np.float64)
    points.setflags(write=False)
    return points


def restore(stored: Stored) -> Plan:
    """The plan in a file of any format up to the newest."""
    inputs, points, task, screening = read_plan(stored)
    return Plan(inputs, _locked(points), task, screening)
