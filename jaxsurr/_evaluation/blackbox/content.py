"""A digest of a Python object by its content, which is the same in every process.

A repr can hide content, and the bytes of a pickle depend on the hash seed and on which parts are
shared, so neither is used. Code in installed packages is known by its name. All other code is known
by its instructions and by every value that it can reach.
"""

import copyreg
import dis
import enum
import functools
import hashlib
import os
import pickle
import random
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

# These methods make, print or compare an instance, whose state is read in any case.
_IGNORED_METHODS = {"__init__", "__new__", "__repr__", "__eq__", "__hash__", "__replace__"}
_IGNORED_METHODS |= {"__setattr__", "__delattr__", "__annotate__", "__annotate_func__"}
_IMMUTABLE_TYPE = 1 << 8  # CPython's flag for classes that are written in C
# Every SciPy law refers to NumPy's shared generator, which is seeded anew in each process.
_SHARED_GENERATORS = [getattr(draw, "__self__", None) for draw in (np.random.random, random.random)]


class UnknownContentError(TypeError):
    """An object holds something that cannot be read, such as a lock or an open file."""


def digest_bytes(*parts: bytes) -> str:
    """A digest of a sequence of byte strings. With 128 bits, two never agree by chance."""
    joined = b"".join(len(part).to_bytes(8, "little") + part for part in parts)
    return hashlib.blake2b(joined, digest_size=16).hexdigest()


def digest(value: object) -> str:
    """A digest that differs whenever the content of `value` does."""
    try:
        return _Reader().read(value).decode()
    except RecursionError:
        raise UnknownContentError("objects that are nested too deeply") from None


@functools.cache
def is_installed(module: str | None) -> bool:
    """Whether a module is part of Python or of an installed package, and so not being edited."""
    package = (module or "").partition(".")[0]
    if package == "__main__":
        return False
    path = getattr(sys.modules.get(package), "__file__", None)
    if path is None:  # built into Python, or a package with no `__init__.py`
        path = getattr(sys.modules.get(module or ""), "__file__", None)
    if path is None:
        return package in sys.stdlib_module_names
    folders = [site.getusersitepackages(), *site.getsitepackages()]
    folders = [sysconfig.get_path("stdlib"), *(f for f in folders if f.endswith("-packages"))]
    inside = os.path.realpath(path).startswith(tuple(os.path.realpath(f) + os.sep for f in folders))
    return inside or package == "jaxsurr"


def is_importable(value: object) -> bool:
    """Whether the module and the qualified name of a class or function lead to that very object."""
    found = sys.modules.get(getattr(value, "__module__", None) or "")
    for name in str(getattr(value, "__qualname__", "")).split("."):
        found = getattr(found, name, None)
    return found is value


def _scalar_bytes(value: object) -> bytes | None:
    """The content of an object that has no parts, or `None` if it is no such object."""
    if type(value) is bytes:
        return value
    if type(value) is str:
        return value.encode("utf-8", "surrogatepass")
    if type(value) is int:
        return hex(value).encode()
    if type(value) is float:
        return value.hex().encode()
    if type(value) is bool or value is None or value is Ellipsis or value is NotImplemented:
        return str(value).encode()
    return None


def _names_used(code: types.CodeType) -> tuple[set[str], set[str]]:
    """The globals that some code reads, and all its names; with those of the code inside it."""
    loads = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
    read = {step.argval for step in dis.get_instructions(code) if step.opname in loads}
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_names = _names_used(constant)
            read, names = read | inner_read, names | inner_names
    return read, names


def _globals_used(function: types.FunctionType) -> Iterator[tuple[str, object]]:
    """The globals that a function reads. Of the user's modules, only the attributes it names."""
    read, names = _names_used(function.__code__)
    waiting, seen = [("", function.__globals__, read)], set()
    while waiting:
        prefix, variables, wanted = waiting.pop()
        for name in sorted(wanted & variables.keys()):
            value = variables[name]
            if isinstance(value, types.ModuleType) and not is_installed(value.__name__):
                yield prefix + name, ("module", value.__name__)
                if value not in seen:
                    seen.add(value)
                    waiting.append((f"{prefix}{name}.", vars(value), names))
            elif type(value) is not object:  # a bare marker has nothing but its name
                yield prefix + name, value


def _module_parts(module: types.ModuleType) -> list[object]:
    if is_installed(module.__name__):
        return ["module", module.__name__]
    own = {name: value for name, value in vars(module).items() if not name.startswith("__")}
    return ["module", module.__name__, own]


def _function_parts(function: types.FunctionType) -> list[object]:
    code, cells = function.__code__, []
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            cells.append((name, cell.cell_contents))
        except ValueError:  # the variable has no value yet
            continue
    parts = ["function", code, cells, function.__defaults__, function.__kwdefaults__]
    parts.append(vars(function))
    home = function.__globals__.get("__name__")
    if is_installed(home):
        return [*parts, home]
    return [*parts, list(_globals_used(function))]


def _code_parts(code: types.CodeType) -> list[object]:
    """All that decides what code does. Its file and its line numbers do not."""
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_name, code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    return ["code", code.co_code, code.co_consts, code.co_exceptiontable, counts, names]


def _class_parts(kind: type) -> list[object]:
    if kind.__flags__ & _IMMUTABLE_TYPE or (is_installed(kind.__module__) and is_importable(kind)):
        return ["installed", kind.__module__, kind.__qualname__]
    attributes = {}
    for name, value in sorted(vars(kind).items()):
        is_special = name.startswith("__") and name.endswith("__")
        is_method = callable(value) or hasattr(type(value), "__get__")
        is_slot = isinstance(value, types.GetSetDescriptorType | types.MemberDescriptorType)
        if is_slot or name in _IGNORED_METHODS or name == "_abc_impl":
            continue
        if issubclass(kind, enum.Enum) and name.startswith("_") and name.endswith("_"):
            continue  # tables of members, which grow as flags are combined
        if is_method or not is_special:
            attributes[name] = value
    return ["class", kind.__qualname__, kind.__bases__, attributes]


def _array_parts(array: np.ndarray) -> list[object]:
    dtype = array.dtype
    if dtype.names:  # field by field, since the padding between fields is arbitrary
        return ["records", array.shape, [(name, array[name]) for name in dtype.names]]
    if dtype.hasobject:
        return ["objects", array.shape, array.ravel().tolist()]
    if dtype.char in "gG":  # a long double has padding too
        numbers = np.concatenate([np.real(array).ravel(), np.imag(array).ravel()])
        return [dtype.name, array.shape, [np.format_float_scientific(x) for x in numbers]]
    return [dtype.name, dtype.str, array.shape, array.tobytes()]


def _instance_parts(value: object) -> list[object]:
    """The class of an object and the state from which `copy` would make another."""
    kind = type(value)
    if kind is object:
        raise UnknownContentError("a bare object(), which has no content")
    try:
        reducer = copyreg.dispatch_table.get(kind)
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(recipe, str) and not hasattr(value, "__wrapped__"):
            pickle.dumps(value)  # fails unless the name leads to this very object
    except Exception as error:
        raise UnknownContentError(f"an object of type {kind.__name__}") from error
    if isinstance(recipe, str):
        own = getattr(value, "__wrapped__", None)  # as of a cached function
        return ["named", kind, getattr(value, "__module__", None), recipe, own]
    parts = [kind, *recipe[:3], *(list(items or ()) for items in recipe[3:5])]
    if not is_installed(kind.__module__):  # its own `__getstate__` may leave something out
        parts.append(object.__getstate__(value))
    return ["instance", *parts]


def _parts(value: Any) -> list[object]:
    """A word for the kind of `value`, and the objects that make it up."""
    kind = type(value)
    if kind in (tuple, list):
        return [kind.__name__, *value]
    if kind in (dict, types.MappingProxyType):  # in order, which a function can see
        return ["dict", *value.items()]
    if kind is np.ndarray or isinstance(value, np.generic):
        return ["array", *_array_parts(np.asarray(value))]
    if isinstance(value, jax.core.Tracer):
        raise UnknownContentError("a value that JAX is tracing")
    if isinstance(value, jax.Array):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return ["key", str(value.dtype), np.asarray(jax.random.key_data(value))]
        return ["jax array", np.asarray(value)]
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, types.ModuleType):
        return _module_parts(value)
    if isinstance(value, types.CodeType):
        return _code_parts(value)
    if isinstance(value, enum.Enum):
        return ["member", kind, value.name, value.value]
    if any(value is shared for shared in _SHARED_GENERATORS):
        return ["shared generator", kind]
    if callable(value) and is_importable(value) and is_installed(value.__module__):
        return ["installed", value.__module__, value.__qualname__]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.MethodType):
        return ["method", value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return ["partial", kind, value.func, value.args, value.keywords]
    if isinstance(value, staticmethod | classmethod):
        return [kind.__name__, value.__func__]
    if isinstance(value, property):
        return ["property", value.fget]
    if isinstance(value, functools.cached_property):
        return ["property", value.func]
    if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__"):
        return ["jit", value.__wrapped__]  # pyright: ignore[reportAttributeAccessIssue]
    return _instance_parts(value)


class _Reader:
    """One walk through an object's parts, in which each is read once and cycles end."""

    def __init__(self) -> None:
        # By id. The object is held too, so that its id is not given to another.
        self._finished: dict[int, tuple[object, bytes]] = {}
        self._open: list[int] = []  # the objects being read, from the outermost
        self._cycles: dict[int, int] = {}  # a number for each object that contains itself

    def read(self, value: object) -> bytes:
        """The digest of `value`."""
        scalar, address = _scalar_bytes(value), id(value)
        if scalar is not None:
            return digest_bytes(type(value).__name__.encode(), scalar).encode()
        if address in self._finished:
            return self._finished[address][1]
        if address in self._open:
            return b"cycle %d" % self._cycles.setdefault(address, len(self._cycles))
        self._open.append(address)
        if isinstance(value, set | frozenset):
            parts = sorted(map(self._read_member, value))
            parts += [self.read(type(value)), self.read(getattr(value, "__dict__", None))]
        else:
            parts = [self.read(part) for part in _parts(value)]
        self._open.pop()
        found = digest_bytes(b"%d" % self._cycles.get(address, -1), *parts).encode()
        self._finished[address] = value, found
        return found

    def _read_member(self, member: object) -> bytes:
        """Read a member of a set, so that the order of the members leaves no trace."""
        if _scalar_bytes(member) is not None:
            return self.read(member)
        reader = _Reader()
        reader._open = list(self._open)
        reader._cycles = {address: depth for depth, address in enumerate(self._open)}
        return reader.read(member)
