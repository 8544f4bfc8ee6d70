"""The evaluate step. `evaluator(model)` is the one place that decides how a model is run."""

import abc
import contextlib
import math
from collections.abc import Callable
from inspect import Parameter
from typing import ClassVar, NamedTuple, TypedDict, TypeVar, Unpack, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from jaxsurr._backend.compiling import call_compiled
from jaxsurr._backend.precision import in_float64, is_eager, standard_promotion
from jaxsurr._backend.types import EitherArray
from jaxsurr._core.checks import check_choice
from jaxsurr._evaluation.agreement import is_array
from jaxsurr._evaluation.blackbox.content import UnknownContentError, digest
from jaxsurr._evaluation.blackbox.model import BlackBox
from jaxsurr._evaluation.calling import calling_of, key_parameter
from jaxsurr._evaluation.chunks import chunk_size, map_chunks, map_columns
from jaxsurr._evaluation.fused import (
    FlatFunction,
    Model,
    call,
    calls_out,
    describe,
    uses_key,
    value_and_jacobian,
)
from jaxsurr._evaluation.gradients import GivenGradients
from jaxsurr._inputs.joint import JointLaw
from jaxsurr._names.outputs import Outputs, Part

Check = Callable[[Outputs], None]
T = TypeVar("T")
_NARROW = 16  # up to this many inputs, a model runs faster on columns


def _as_it_is(row: Array) -> Array:
    return row


class RunOptions(TypedDict, total=False):
    """How to run a model at some points."""

    args: tuple[PyTree, ...]  # its further arguments
    unravel: Callable[[Array], PyTree]  # turns a row into its first argument
    keys: EitherArray | None  # one for each group of points, whose rows share it
    drop: bool  # whether a run that raises gives NaN
    mesh: Mesh | None


class BoundModel(NamedTuple):
    """A model as a function from a row of its inputs to one array.

    Attributes:
        model: That function, for `evaluator`.
        stochastic: Whether each run needs a key.
        outputs: Gives the structure of the array. A black box may know it only after its runs.
        calls_out: Whether a run does something outside JAX.
    """

    model: Model
    stochastic: bool
    outputs: Callable[[], Outputs]
    calls_out: bool


def _offers_key(parameter: Parameter | None, keyless: str | None) -> bool:
    """Whether to give a key to a model with this `key_parameter`."""
    if parameter is None:
        return False
    if keyless and parameter.default is parameter.empty:
        raise TypeError(
            f"{keyless} cannot take a model with a parameter `key`: it rests on derivatives, which "
            "cannot tell noise from a jump. Use js.sobol, or fix the key with functools.partial."
        )
    return keyless is None


class Evaluator(abc.ABC):
    """A way to run a model. Estimators are written once, against these methods.

    It is a pytree with the model's leaves, so it can be passed through `jit` in the model's place.

    Attributes:
        on_host: Whether the model runs outside JAX, on float64 NumPy arrays.
    """

    on_host: ClassVar[bool]

    def __init__(self, model: Model) -> None:
        self._model = model

    def tree_flatten(self) -> tuple[tuple[Model], None]:
        """The model, in a form that `jit` can take."""
        model = self._model
        if type(model).__hash__ is None and jax.tree_util.all_leaves([model]):
            model = _ByIdentity(model)
        return (model,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Model]) -> "Evaluator":
        return cls(*children)

    @abc.abstractmethod
    def call(self, function: Callable[..., T], *args: PyTree, **kwargs: PyTree) -> T:
        """Call a function that runs the model, in the way that suits the model."""

    def run(self, estimator: Callable[..., T], *args: PyTree, **kwargs: PyTree) -> T:
        """`call` for `estimator(model, *args, **kwargs)`."""
        (model,), _ = self.tree_flatten()
        return self.call(estimator, model, *args, **kwargs)

    def keeping_runs(self) -> contextlib.ExitStack:
        """A context for a whole estimator, so that no exception in it loses a finished run."""
        return standard_promotion()

    @abc.abstractmethod
    def bind(
        self, inputs: JointLaw, check: Check, keyless: str | None = None, given: bool = False
    ) -> BoundModel:
        """Match the model to its inputs, inside an estimator that `run` has called.

        `check` sees the outputs as soon as they are known. `keyless` names an estimator that gives
        no keys, and so refuses a model that needs one. With `given`, the model returns its gradient
        too, and the bound one has a last axis of the value and then its slope in each input.
        """

    @abc.abstractmethod
    def output_type(self, d: int) -> jax.ShapeDtypeStruct:
        """The shape and precision of the output at a point of `d` inputs, without a run."""

    @abc.abstractmethod
    def jax_function(self) -> Model:
        """The model itself, if autodiff can see into it."""

    @abc.abstractmethod
    def identity(self, x: PyTree, args: tuple[PyTree, ...]) -> tuple[str, list[EitherArray]] | None:
        """A text and arrays that change whenever `x -> model(x, *args)` does, if it can be told."""

    @abc.abstractmethod
    def at_groups(
        self,
        build: Callable[[PyTree], Float[Array, "m d"]],
        items: PyTree,
        **options: Unpack[RunOptions],
    ) -> Float[Array, "g m *output"]:
        """Run the model on the points `build(item)` of each item, made when they are needed."""

    def at_points(
        self, points: Float[Array, "n d"], **options: Unpack[RunOptions]
    ) -> Float[Array, "n *output"]:
        """Run the model on each row."""
        return self.at_groups(lambda row: row[None], points, **options)[:, 0]

    def at_columns(
        self,
        build: Callable[[PyTree], Float[Array, "m d c"]],
        columns: PyTree,
        **options: Unpack[RunOptions],
    ) -> Float[Array, "*output m n"]:
        """Like `at_groups`, with the `n` items on the last axis; `build` takes any number."""

        def build_one(item: PyTree) -> Array:
            return build(jax.tree.map(lambda a: a[..., None], item))[..., 0]

        items = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), columns)
        values = self.at_groups(build_one, items, **options)
        return jnp.moveaxis(values, (0, 1), (-1, -2))

    def with_gradients(
        self,
        points: Float[Array, "n d"],
        *,
        keys: EitherArray | None = None,
        mesh: Mesh | None = None,
    ) -> tuple[Float[Array, "n *output"], Float[Array, "n *output d"]]:
        """The value and the Jacobian at each row, by autodiff."""
        function = self.jax_function()

        def one(pair: tuple[Array, Array | None]) -> tuple[Array, Array]:
            row, key = pair
            return value_and_jacobian(lambda x: call(function, x, (), key), row)

        return map_chunks(one, (points, keys), chunk_size(math.prod(points.shape[1:])), mesh)

    def map_blocks(
        self, block: Callable[[PyTree, Mesh | None], PyTree], items: PyTree, mesh: Mesh | None
    ) -> PyTree:
        """Stack `block(item, mesh)` over the items, one at a time, where each runs the model.

        Whole blocks go to the devices if there are enough; otherwise each shards its own runs.
        """
        count = jax.tree.leaves(items)[0].shape[0]
        if count == 1 or (self.on_host and is_eager(items)):
            results = [block(jax.tree.map(lambda a, k=k: a[k], items), mesh) for k in range(count)]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *results)
        if mesh is not None and count >= mesh.size and not self.on_host:
            return map_chunks(lambda item: block(item, None), items, 1, mesh)
        return map_chunks(lambda item: block(item, mesh), items, 1)


class _ByIdentity:
    """Lets a callable that cannot be hashed be a static argument."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return self.model(*args, **kwargs)

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.model is self.model


@jax.tree_util.register_pytree_node_class
class FusedEvaluator(Evaluator):
    """Runs a JAX function with `vmap`, in cache-sized chunks, inside the estimator's own `jit`."""

    on_host = False

    def call(self, function: Callable[..., T], *args: PyTree, **kwargs: PyTree) -> T:
        return call_compiled(function, *args, **kwargs)

    def bind(
        self, inputs: JointLaw, check: Check, keyless: str | None = None, given: bool = False
    ) -> BoundModel:
        model = self._model
        if isinstance(model, _ByIdentity):
            model = model.model
        calling = calling_of(model, inputs, by_position=given)
        gradients = GivenGradients.of(inputs, calling) if given else None
        parameter = key_parameter(model, calling)
        flat = FlatFunction(model, inputs, calling, gradients)

        def run(key: Array | None, x: Array) -> Array:
            return call(flat, x, (), key)

        x = jax.ShapeDtypeStruct((inputs.dim,), jnp.result_type(float))
        stochastic = _offers_key(parameter, keyless)
        if stochastic and parameter is not None and parameter.default is None:
            stochastic = uses_key(run, x)
        program = jax.make_jaxpr(run)(jax.eval_shape(jax.random.key, 0) if stochastic else None, x)
        outputs = flat.outputs
        check(outputs)
        if given or calling is not None or outputs != Part(outputs.shape):
            model = flat  # a function from an array to an array is left as it is
        return BoundModel(model, stochastic, lambda: outputs, calls_out(program))

    def output_type(self, d: int) -> jax.ShapeDtypeStruct:
        if isinstance(self._model, FlatFunction):
            return jax.ShapeDtypeStruct(self._model.outputs.shape, self._model.dtype)
        point = jax.ShapeDtypeStruct((d,), jnp.result_type(float))
        return jax.eval_shape(lambda x: call(self._model, x), point)

    def jax_function(self) -> Model:
        return self._model

    def identity(self, x: PyTree, args: tuple[PyTree, ...]) -> tuple[str, list[EitherArray]] | None:
        arrays, rest = eqx.partition(x, eqx.is_array)
        program = jax.make_jaxpr(lambda a: call(self._model, eqx.combine(a, rest), args))(arrays)
        text, constants = describe(program)
        # A callback's own code is out of sight, so the name stands for it.
        return f"{getattr(self._model, '__qualname__', '')}: {text}", constants

    def at_groups(
        self, build: Callable[[PyTree], Array], items: PyTree, **options: Unpack[RunOptions]
    ) -> Array:
        _, m, d = jax.eval_shape(jax.vmap(build), items).shape
        args, unravel = options.get("args", ()), options.get("unravel", _as_it_is)

        def group(pair: tuple[PyTree, Array | None]) -> Array:
            item, key = pair
            return map_chunks(
                lambda row: call(self._model, unravel(row), args, key), build(item), chunk_size(d)
            )

        return map_chunks(
            group, (items, options.get("keys")), chunk_size(m * d), options.get("mesh")
        )

    def at_columns(
        self, build: Callable[[PyTree], Array], columns: PyTree, **options: Unpack[RunOptions]
    ) -> Array:
        m, d, _ = jax.eval_shape(build, columns).shape
        if d > _NARROW:
            return super().at_columns(build, columns, **options)
        # A CPU's vector units then work across points, which is about three times as fast.
        across = jax.vmap(jax.vmap(lambda x: call(self._model, x), -1, -1), 0, -2)
        chunk = chunk_size(m * d // 4)
        return map_columns(lambda part: across(build(part)), columns, chunk, options.get("mesh"))


@jax.tree_util.register_pytree_node_class
class HostEvaluator(Evaluator):
    """Runs a black box: directly and in float64, or through a callback under a transformation."""

    on_host = True
    _model: BlackBox  # pyright: ignore[reportIncompatibleVariableOverride]

    def call(self, function: Callable[..., T], *args: PyTree, **kwargs: PyTree) -> T:
        inputs = next((a for a in (*args, *kwargs.values()) if isinstance(a, JointLaw)), None)
        with self._model.analysis(inputs):
            if is_eager(args, kwargs):
                return in_float64(function, *args, **kwargs)
            return call_compiled(function, *args, **kwargs)

    def keeping_runs(self) -> contextlib.ExitStack:
        stack = self._model.analysis(None)
        stack.enter_context(standard_promotion())
        return stack

    def bind(
        self, inputs: JointLaw, check: Check, keyless: str | None = None, given: bool = False
    ) -> BoundModel:
        function = self._model.__wrapped__
        calling = calling_of(function, inputs, by_position=given)
        if inputs.traced_constants:
            raise TypeError(
                "The constant fields of a black box's inputs cannot be traced: make the inputs "
                "outside jit and vmap."
            )
        stochastic = _offers_key(key_parameter(function, calling), keyless)
        gradients = GivenGradients.of(inputs, calling) if given else None
        box = self._model.bound(calling, check, gradients)
        check(box.outputs())
        return BoundModel(box, stochastic, box.outputs, True)

    def output_type(self, d: int) -> jax.ShapeDtypeStruct:
        outputs = self._model.outputs(fix=not self._model.is_bound)
        return jax.ShapeDtypeStruct(outputs.shape, jnp.result_type(float))

    def jax_function(self) -> Model:
        raise TypeError(
            "Autodiff cannot see into a black box: leave out derivatives='autodiff', or have it "
            "return (value, gradient) and pass derivatives='given'."
        )

    def identity(self, x: PyTree, args: tuple[PyTree, ...]) -> tuple[str, list[EitherArray]] | None:
        def is_numbers(leaf: PyTree) -> bool:
            return eqx.is_array(leaf) and leaf.dtype != object

        arrays, rest = eqx.partition(args, is_numbers)
        try:
            return f"{self._model.serial}: {digest(rest)}", jax.tree.leaves(arrays)
        except UnknownContentError:
            return None

    def at_points(
        self, points: Float[Array, "n d"], **options: Unpack[RunOptions]
    ) -> Float[Array, "n *output"]:
        if not (self._model.is_bound and isinstance(points, np.ndarray)):
            return super().at_points(points, **options)
        # Points that are in hand need no JAX operation, which compiles for each shape.
        return self._batch(points, options)

    def _batch(self, rows: PyTree, options: RunOptions) -> Array:
        if options.get("mesh") is not None:
            raise ValueError("mesh= shards JAX models only: give js.blackbox an executor= instead.")
        args, keys, drop = options.get("args", ()), options.get("keys"), options.get("drop", False)
        return cast(Array, self._model.batch(rows, args, keys, drop))

    def at_groups(
        self, build: Callable[[PyTree], Array], items: PyTree, **options: Unpack[RunOptions]
    ) -> Array:
        points = jax.vmap(build)(items)
        g, m, d = points.shape
        rows = eqx.filter_vmap(options.get("unravel", _as_it_is))(points.reshape(g * m, d))
        if (keys := options.get("keys")) is not None:
            options["keys"] = keys[np.repeat(np.arange(g), m)]
        values = jnp.asarray(self._batch(rows, options))
        if not (self._model.is_bound or is_array(self._model.outputs())):
            raise TypeError(
                "For derivatives the model must return a number or one array, not outputs by name."
            )
        return values.reshape(g, m, *values.shape[1:])


def evaluator(model: Model) -> Evaluator:
    """The way to run this model."""
    if isinstance(model, BlackBox):
        return HostEvaluator(model)
    if not callable(model):
        raise TypeError(f"The model must be a function f(x), not {type(model).__name__}.")
    return FusedEvaluator(model)


def has_gradients(derivatives: str | None) -> bool:
    """Whether `derivatives=` says that each run has its gradient, by autodiff or from the model."""
    check_choice("derivatives", derivatives, (None, "estimate", "autodiff", "given"))
    return derivatives in ("autodiff", "given")
