"""Reading what a black box's function returns."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import is_whole
from jaxsurr._evaluation.agreement import Agreement, fits, stack_rows
from jaxsurr._evaluation.blackbox.journal_format import Numbers
from jaxsurr._evaluation.gradients import GivenGradients
from jaxsurr._evaluation.structure import IncompleteOutputError, has_names, not_numbers, take_apart
from jaxsurr._inputs.columns import is_missing
from jaxsurr._names.matching import is_frame
from jaxsurr._names.outputs import SCALAR, Group, Outputs, Part, stack

OutputShape = int | Sequence[int] | Mapping[str, "OutputShape"]


def parse_output_shape(output_shape: OutputShape) -> Outputs:
    """The structure that `output_shape=` states: a shape, or a dict of them."""
    if isinstance(output_shape, Mapping) and output_shape:
        children = tuple(map(parse_output_shape, output_shape.values()))
        return Group("dict", tuple(output_shape), children)
    shape = tuple(np.atleast_1d(np.asarray(output_shape, object)))
    if not all(is_whole(size) and size > 0 for size in shape):
        raise ValueError(f"output_shape must hold positive integers, not {output_shape!r}.")
    return Part(tuple(map(int, shape)))


class OutputReader(Agreement):
    """Reads the results of one call of an estimator.

    Attributes:
        by_name: Whether the function is called by name.
        check: Refuses an output that is too large for the estimator.
    """

    def __init__(self, given: Outputs | None) -> None:
        super().__init__(given)
        self.by_name = False
        self.check: Callable[[Outputs], None] | None = None
        self._checked: Outputs | None = None
        self._take_apart = take_apart

    def expect_gradients(self, gradients: GivenGradients) -> None:
        """Read each result as a pair of a value and its gradient."""
        self._take_apart, self.trailing = gradients.take_apart, (1 + gradients.inputs.dim,)

    def check_size(self) -> None:
        """Apply `check` to a structure that is new, before more runs are spent on it."""
        if self.check and self.outputs is not None and self.outputs is not self._checked:
            self._checked = self.outputs
            self.check(self.outputs)

    def read_one(self, output: PyTree) -> np.ndarray | float:
        """The result of one run as numbers of the agreed shape."""
        # The usual cases, quickly.
        if self.is_settled and isinstance(self.outputs, Part) and not self.trailing:
            is_array = type(output) is np.ndarray and output.dtype == np.float64
            if (is_array or isinstance(output, float)) and np.shape(output) == self.outputs.shape:
                return output
        if isinstance(self._given, Part) and is_frame(output):
            output = _as_numbers(output, "")  # the shape that was given is that of the table
        seen, arrays = self._parts(output, lead=0)
        return self.accept(seen, np.asarray(stack(seen, arrays))[None])

    def read_many(self, output: PyTree, count: int) -> np.ndarray:
        """The results of a vectorized call on `count` points."""
        has_rows = type(output) in (list, tuple) and len(output) == count and not self.trailing
        if has_rows and any(map(has_names, output)):
            return self.accept(*stack_rows(output, _as_numbers, self._keeps_tuples, self.sizes))
        seen, arrays = self._parts(output, lead=1)
        if isinstance(seen, Part) and arrays[0].shape[:1] != (count,):
            # Axes of length 1 may be missing or spare.
            for shape in ((self.outputs or SCALAR).shape, ()):
                if fits(arrays[0].shape, whole := (count, *shape, *self.trailing)):
                    return self.accept(Part(shape), np.reshape(arrays[0], whole))
        # Too few rows are never a failure: a function of one point could give them, by accident.
        for name, array in zip(seen.parts, arrays, strict=True):
            if array.shape[:1] != (count,):
                part = f" for {name!r}" if name else ""
                raise ValueError(
                    f"With vectorized=True the model must return one row a point, but for {count} "
                    f"points it returned shape {array.shape}{part}."
                )
        return self.accept(seen, np.asarray(stack(seen, arrays, 1)))

    def _parts(self, output: PyTree, lead: int) -> tuple[Outputs, list[EitherArray]]:
        seen, arrays = self._take_apart(output, _as_numbers, lead=lead, by_name=self._keeps_tuples)
        if not arrays:
            raise IncompleteOutputError("nothing", not_numbers(output, ""))
        return seen, arrays

    @property
    def _keeps_tuples(self) -> bool:
        """Whether a NamedTuple is a record alone, and no array."""
        if self._given is None:
            return self.by_name
        return isinstance(self._given, Group)

    def structure_of(self, outputs: Outputs | None, value: Numbers | np.ndarray) -> Outputs:
        """The structure of a value that an earlier call stored, with its `outputs` if any."""
        if outputs is not None:
            return outputs
        if isinstance(value, float):
            return SCALAR
        shape = np.shape(value)
        return Part(shape[: len(shape) - len(self.trailing)])


def _as_numbers(output: PyTree, name: str) -> np.ndarray:
    """A float64 array, in which a masked or missing entry among numbers is NaN."""

    def incomplete(what: str) -> IncompleteOutputError:
        part = f" for {name!r}" if name else ""
        return IncompleteOutputError(what + part, not_numbers(output, name))

    if output is None:
        raise incomplete("None")
    try:
        array = np.asarray(output)
    except ValueError:
        raise incomplete("rows of unequal length") from None
    if not array.size:
        raise incomplete("an empty array")
    if array.dtype.hasobject:
        entries = [math.nan if is_missing(entry) else entry for entry in array.flat]
        if any(isinstance(entry, np.ndarray | list | tuple) for entry in entries):
            raise incomplete("rows of unequal length")
        if all(isinstance(entry, numbers.Number | np.bool_) for entry in entries):
            array = np.reshape(entries, array.shape)
    if array.dtype.kind == "c":
        raise TypeError("The model returns complex numbers: stack their real and imaginary parts.")
    if array.dtype.kind not in "biuf":
        raise not_numbers(output, name)
    array = array.astype(np.float64)
    if np.ma.isMaskedArray(output):
        return np.where(np.ma.getmaskarray(output), np.nan, array)
    return array
