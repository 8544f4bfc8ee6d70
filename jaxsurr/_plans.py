"""Ask and tell: points go out, values come back."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxsurr._core.checks import check_choice, check_key, is_traced
from jaxsurr._core.container import PathLike, Stored
from jaxsurr._core.precision import in_float64, in_precision_of, is_eager
from jaxsurr._evaluation.failures import apply_failure_policy, check_policy, failure_notes
from jaxsurr._evaluation.rounding import rounding_notes
from jaxsurr._formats.plans import read_plan, write_plan
from jaxsurr._inputs.columns import read_values
from jaxsurr._inputs.inputs import Inputs, as_inputs
from jaxsurr._screening.plan import ScreenPlan, screen_design, screen_reduce
from jaxsurr._sobol.api import sobol_design, sobol_reduce

# What a column of run ids may be called, without case or punctuation, the most telling first.
ID_HEADINGS = ("run", "runid", "id", "runno", "runnumber")
_SCREEN_OPTIONS = ("digits", "method", "order", "scheme", "weight", "statistic", "directions")


def plain(heading: str) -> str:
    """A column's heading without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, heading.casefold()))


class Plan(eqx.Module):
    """The runs that an estimator needs, for you to make in any way. `plan` makes one.

    Attributes:
        inputs: The inputs.
        points: One row a run, in float64 whatever JAX's setting.
        task: `"sobol"` or `"screen"`.
    """

    inputs: Inputs
    points: Float[np.ndarray, "runs d"]
    task: str = eqx.field(static=True)
    _screening: ScreenPlan | None

    @property
    def runs(self) -> int:
        """The number of points, which is at most the budget."""
        return self.points.shape[-2]

    def analyze(self, y: ArrayLike, *, method: str = "auto", on_failure: str = "raise") -> Any:
        """The result that `sobol` or `screen` gives for a black box with these values.

        A screening warns if the values are rounded too coarsely for its steps.

        Args:
            y: The model's values, of shape `(runs, *output)`, in the order of `points`; NaN for a
                run that failed. The rows of a pandas frame or series may be in any order if it has
                a column or an index named `run`, with the ids of a points file, from 1.
            method: The emulator of a plan for `sobol`.
            on_failure: `"raise"` or `"drop"`, for runs with NaN or infinity.
        """
        drop, values = check_policy(on_failure), self._values(y)
        if self._screening is None:
            return sobol_reduce(self.inputs, self.points, values, on_failure, method)
        if method != "auto":
            raise ValueError("method= chooses an emulator, and a screening has none.")
        if not is_eager(self, values):
            return apply_failure_policy(screen_reduce(self._screening, values, drop), on_failure)
        result = in_float64(screen_reduce, self._screening, values, not np.isfinite(values).all())
        share = functools.partial(in_float64, self._screening.noise_share)
        result = dataclasses.replace(
            result,
            _notes=rounding_notes(values, share),
            _point_notes=failure_notes(self.inputs, self.points, values),
        )
        return apply_failure_policy(result, on_failure, lambda: (self.points, values))

    def save(self, path: PathLike) -> None:
        """Store the plan for `jaxsurr.load`. It holds the points, so any later JAX can read it."""
        if is_traced(self) or self.points.ndim != 2:
            raise TypeError("Only one plan can be saved, and outside jit, vmap and grad.")
        write_plan(path, self.inputs, self.points, self.task, self._screening)

    def __repr__(self) -> str:
        return f"Plan of {self.runs:,} runs of {self.inputs.dim} inputs, for {self.task}"

    def _values(self, y: Any) -> Any:
        if hasattr(y, "iloc"):
            y = _from_pandas(y, self)
        values = read_values(y)
        if values.shape[:1] != (self.runs,) or not values.size:
            raise ValueError(
                f"The plan has {self.runs:,} runs, but y has shape {values.shape}: give one row "
                "for each of plan.points, with NaN for a run that failed."
            )
        return values


def _from_pandas(table: Any, plan: Plan) -> np.ndarray:
    """The outputs in a frame or series, in the plan's order. Columns of inputs are checked."""
    frame, names, n = table.to_frame() if table.ndim == 1 else table, plan.inputs.names, plan.runs

    def is_id(label: Any) -> bool:
        return isinstance(label, str) and label not in names and plain(label) in ID_HEADINGS

    if is_id(frame.index.name) and frame.index.name not in frame:
        frame = frame.reset_index()
    labels = sorted(filter(is_id, frame.columns), key=lambda c: ID_HEADINGS.index(plain(c)))
    if labels:
        ids = frame[labels[0]].to_numpy(float)
        if not np.array_equal(np.sort(ids), np.arange(1, n + 1)):
            missing = np.setdiff1d(np.arange(1, n + 1), ids)
            raise ValueError(
                f"Column {labels[0]!r} must hold each id from 1 to {n} once, but it "
                + (f"lacks {missing[0]}." if missing.size else f"has {len(ids)} rows.")
            )
        frame = frame.iloc[np.argsort(ids)].drop(columns=labels)
    elif frame.index.dtype.kind in "iu" and not frame.index.is_monotonic_increasing:
        raise ValueError(
            "The index of y is out of order, so its rows may be too: pass y.sort_index(), or "
            "y.to_numpy() if they are in the order of plan.points."
        )
    echoed = [name for name in names if name in frame]
    for name in echoed if len(frame) == n else ():
        planned = np.asarray(plan.points)[:, names.index(name)]
        if not np.allclose(frame[name].to_numpy(float), planned, 1e-5, 1e-3 * np.ptp(planned)):
            raise ValueError(f"Column {name!r} of y is not that of plan.points, or not in order.")
    values = frame.drop(columns=echoed).to_numpy(float, na_value=np.nan)
    return values[:, 0] if values.shape[1] == 1 else values


def plan(
    inputs: Inputs, *, key: PRNGKeyArray, runs: int, task: str = "sobol", **options: Any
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
    """
    check_choice("task", task, ("sobol", "screen"))
    allowed = _SCREEN_OPTIONS if task == "screen" else ()
    if unknown := [name for name in options if name not in allowed]:
        takes = f"takes {', '.join(allowed)}" if allowed else "takes none: see task='screen'"
        raise TypeError(f"{unknown[0]} is no option of a plan for {task}, which {takes}.")

    def design(inputs: Inputs, key: PRNGKeyArray) -> Plan:
        points: Any
        if task == "screen":
            screening = screen_design(inputs, key, runs, **options)
            points = screening.points()
        else:
            screening, points = None, sobol_design(inputs, key, runs)
        if not is_traced(points):
            points = _locked(points)
        return Plan(inputs, points, task, screening)

    return in_precision_of(np.float64, design, as_inputs(inputs), check_key(key))


def _locked(points: ArrayLike) -> np.ndarray:
    """The points as NumPy holds them, safe from a model that writes into its argument."""
    points = np.array(points, np.float64)
    points.setflags(write=False)
    return points


def restore(stored: Stored) -> Plan:
    """The plan in a file of any format up to the newest."""
    inputs, points, task, screening = read_plan(stored)
    return Plan(inputs, _locked(points), task, screening)
