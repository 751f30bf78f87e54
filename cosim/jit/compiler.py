"""Turns a Python function into object code, with numba.

The first half teaches numba the functions of `lanes`, their operators, and `kernels.call`. The second half compiles.
numba is slow to import, so this module is imported only when the cache lacks the code.
"""

import functools
import logging
import operator
import re
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_getattr
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global, signature
from numba.extending import models, register_model

from cosim.errors import InputError, InputIssue
from cosim.jit import lanes
from cosim.jit.inspection import reached
from cosim.jit.kernels import Clock, call, is_compiled

_FUSE = ("contract",)  # multiply-add alone: full fast-math would drop the NaN checks
_RETURNED_NONE = -2  # a status in numba's calling convention
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_USES_PYTHON_OBJECTS = re.compile(r"= load .*NumbaEnv")  # as `print` does


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int, is_complex: bool) -> None:
        self.width, self.is_complex = width, is_complex
        super().__init__(f"Lanes({width}, {'complex' if is_complex else 'real'})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.width)

    @property
    def value_type(self) -> Any:
        return ir.LiteralStructType([self.vector] * (1 + self.is_complex))


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes_type: _LanesType) -> None:
        super().__init__(manager, lanes_type, lanes_type.value_type)


class _Emitter:
    """Writes the LLVM instructions for one call of a function on lanes.

    The "parts" of a value are its real vector and, if it is complex, its imaginary one.
    """

    def __init__(self, context: Any, builder: Any, sig: Any, args: Any) -> None:
        self.context, self.builder, self.sig, self.args = context, builder, sig, args
        self.width = _width(sig.args)
        self.vector = ir.VectorType(ir.DoubleType(), self.width or 1)

    def parts(self, place: int) -> list[Any]:
        kind, value = self.sig.args[place], self.args[place]
        if isinstance(kind, _LanesType):
            return [self.builder.extract_value(value, part) for part in range(1 + kind.is_complex)]
        if isinstance(kind, types.Complex):
            return [self.spread(self.builder.extract_value(value, part)) for part in range(2)]
        return [self.spread(self.context.cast(self.builder, value, kind, types.float64))]

    def complex_parts(self, place: int) -> list[Any]:
        return [*self.parts(place), self.vector([0.0] * self.width)][:2]

    def spread(self, number: Any) -> Any:
        one = self.builder.insert_element(self.vector(ir.Undefined), number, cgutils.int32_t(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(cgutils.int32_t, self.width)([0] * self.width))

    def result(self, *parts: Any) -> Any:
        return cgutils.make_anonymous_struct(self.builder, parts)

    def pointer(self, indices: int, part: int = 0) -> Any:
        """A pointer into the array that is the first argument. The next `indices` arguments give the position."""
        kind = self.sig.args[0]
        array = self.context.make_array(kind)(self.context, self.builder, self.args[0])
        where = [
            self.context.cast(self.builder, self.args[k], self.sig.args[k], types.intp) for k in range(1, 1 + indices)
        ]
        item = cgutils.get_item_pointer(self.context, self.builder, kind, array, where)
        first = self.builder.bitcast(item, ir.DoubleType().as_pointer())
        shifted = self.builder.gep(first, [cgutils.int32_t(part * self.width)])
        return self.builder.bitcast(shifted, self.vector.as_pointer())

    def less(self) -> Any:
        return self.builder.fcmp_ordered("<", self.parts(0)[0], self.parts(1)[0])

    def math(self, operation: str, left: Any, right: Any) -> Any:
        return getattr(self.builder, operation)(left, right, flags=_FUSE)


def _width(kinds: Any) -> int:
    for kind in kinds:
        if isinstance(kind, _LanesType):
            return kind.width
        if isinstance(kind, types.Array) and isinstance(kind.dtype, types.Record):
            return int(kind.dtype.size // 16)
    return 0


def _is_complex(kind: Any) -> bool:
    return isinstance(kind, types.Complex) or getattr(kind, "is_complex", False)


def _real(kinds: Any) -> _LanesType:
    return _LanesType(_width(kinds), False)


def _complex(kinds: Any) -> _LanesType:
    return _LanesType(_width(kinds), True)


def _widest(kinds: Any) -> _LanesType:
    return _LanesType(_width(kinds), any(map(_is_complex, kinds)))


def _defines(function: Any, returns: Any, *accepted: tuple[Any, ...]) -> Callable[[Callable[[_Emitter], Any]], None]:
    """Registers a function's type and its code. `returns` is a type, or gives one from the arguments' types."""

    def generic(self: Any, kinds: Any, keywords: Any) -> Any:
        if accepted and not any(all(map(isinstance, kinds, option)) for option in accepted):
            return None
        return signature(returns if isinstance(returns, types.Type) else returns(kinds), *map(types.unliteral, kinds))

    def register(emit: Callable[[_Emitter], Any]) -> None:
        def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            value = emit(_Emitter(context, builder, sig, args))
            return context.get_dummy_value() if value is None else value

        infer_global(function)(type(f"Lanes_{function.__name__}", (AbstractTemplate,), {"generic": generic}))
        for option in accepted or [(types.VarArg(types.Any),)]:
            lower_builtin(function, *option)(lower)

    return register


_OPERANDS = ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType))


def _termwise(operation: str) -> Callable[[_Emitter], Any]:
    def emit(e: _Emitter) -> Any:
        pairs = list(zip(e.complex_parts(0), e.complex_parts(1), strict=True))[: 1 + e.sig.return_type.is_complex]
        return e.result(*(e.math(operation, left, right) for left, right in pairs))

    return emit


def _multiply(e: _Emitter) -> Any:
    left, right = e.parts(0), e.parts(1)
    products = [e.math("fmul", a, b) for a in left for b in right]
    if len(products) < 4:
        return e.result(*products)
    return e.result(e.math("fsub", products[0], products[3]), e.math("fadd", products[1], products[2]))


def _divide_by_real(e: _Emitter) -> Any:
    (divisor,) = e.parts(1)
    return e.result(*(e.math("fdiv", part, divisor) for part in e.parts(0)))


def _put(e: _Emitter) -> None:
    for part, vector in enumerate(e.complex_parts(2)):
        e.builder.store(vector, e.pointer(1, part), align=8)


def _store(e: _Emitter) -> None:
    e.builder.store(e.parts(3)[0], e.pointer(2), align=8)


def _root(e: _Emitter) -> Any:
    kind = ir.FunctionType(e.vector, [e.vector])
    square_root = cgutils.get_or_insert_function(e.builder.module, kind, f"llvm.sqrt.v{e.width}f64")
    return e.result(e.builder.call(square_root, e.parts(0)))


def _pick(e: _Emitter) -> Any:
    less = e.less()
    pairs = list(zip(e.complex_parts(2), e.complex_parts(3), strict=True))[: 1 + e.sig.return_type.is_complex]
    return e.result(*(e.builder.select(less, chosen, other) for chosen, other in pairs))


def _any_less(e: _Emitter) -> Any:
    bits = e.builder.bitcast(e.less(), ir.IntType(e.width))
    return e.builder.icmp_unsigned("!=", bits, bits.type(0))


def _total(e: _Emitter) -> Any:
    """Adds the upper half of the lanes to the lower, until one is left."""
    (value,), width = e.parts(0), e.width
    while width := width // 2:
        halves = (ir.VectorType(cgutils.int32_t, width)(list(range(k, k + width))) for k in (0, width))
        value = e.builder.fadd(*(e.builder.shuffle_vector(value, value, half) for half in halves))
    return e.builder.extract_element(value, cgutils.int32_t(0))


def _call(e: _Emitter) -> Any:
    """Call by address, in numba's calling convention: status = f(result, exception, arguments...)."""
    pointer = cgutils.voidptr_t
    kind = ir.FunctionType(cgutils.int32_t, [pointer.as_pointer()] * 2 + [pointer] * 2)
    function = e.builder.inttoptr(e.args[0], kind.as_pointer())
    outputs = [cgutils.alloca_once(e.builder, pointer) for _ in range(2)]
    inputs = [e.builder.inttoptr(e.args[1], pointer), e.builder.bitcast(e.args[2], pointer)]
    status = e.builder.call(function, outputs + inputs)
    return e.builder.or_(*(e.builder.icmp_signed("==", status, status.type(code)) for code in (0, _RETURNED_NONE)))


for _operators, _emit in (
    ((operator.add, operator.iadd), _termwise("fadd")),
    ((operator.sub, operator.isub), _termwise("fsub")),
    ((operator.mul,), _multiply),
    ((operator.truediv,), _divide_by_real),
):
    for _operator in _operators:
        _defines(_operator, _widest, *_OPERANDS)(_emit)

_defines(lanes.width, types.intp)(lambda e: cgutils.intp_t(e.width))
_defines(lanes.get, _complex)(lambda e: e.result(*(e.builder.load(e.pointer(1, part), align=8) for part in range(2))))
_defines(lanes.put, types.void)(_put)
_defines(lanes.load, _real)(lambda e: e.result(e.builder.load(e.pointer(2), align=8)))
_defines(lanes.store, types.void)(_store)
_defines(lanes.spread, _widest)(lambda e: e.result(*e.parts(0)))
_defines(lanes.numbered, _real)(lambda e: e.result(e.vector([float(lane) for lane in range(e.width)])))
_defines(lanes.join, _complex)(lambda e: e.result(*e.parts(0), *e.parts(1)))
_defines(lanes.root, _real)(_root)
_defines(lanes.pick, _widest)(_pick)
_defines(lanes.any_less, types.boolean)(_any_less)
_defines(lanes.total, types.float64)(_total)
_defines(lanes.first, types.complex128)(
    lambda e: e.result(*(e.builder.extract_element(part, cgutils.int32_t(0)) for part in e.complex_parts(0)))
)
_defines(call, types.boolean)(_call)


@infer_getattr
class _Parts(AttributeTemplate):  # type: ignore[misc]
    key = _LanesType

    def generic_resolve(self, kind: _LanesType, name: str) -> _LanesType | None:
        return _LanesType(kind.width, False) if kind.is_complex and name in ("real", "imag") else None


for _part, _name in enumerate(("real", "imag")):
    lower_getattr(_LanesType, _name)(
        lambda context, builder, kind, value, part=_part: cgutils.make_anonymous_struct(
            builder, [builder.extract_value(value, part)]
        )
    )


@functools.cache
def start_runtime() -> None:
    """Makes numba's C helpers known to the linker."""
    from numba.core.registry import cpu_target
    from numba.core.runtime import rtsys

    rtsys.initialize(cpu_target.target_context)


@functools.cache
def _announce() -> None:
    logging.getLogger("cosim").warning("Compiling for this machine. It happens once for each type of device.")


@functools.cache
def _make_callable(function: Any, options: tuple[tuple[str, Any], ...]) -> None:
    numba.extending.register_jitable(forceinline=True, **dict(options))(function)


class Kernel:
    """A function that numba has compiled in this process."""

    def __init__(self, function: Callable[..., Any], layout: Any) -> None:
        self._dispatcher = _compile(function, layout)
        (result,) = self._dispatcher.overloads.values()
        self._library, self._symbol = result.library, result.fndesc.llvm_func_name

    def address(self) -> int:
        """The address of the machine code, valid as long as this object exists."""
        return int(self._library.get_pointer_to_function(self._symbol))

    def object_code(self, name: str) -> tuple[bytes, list[str]] | None:
        """The code with the function renamed, and the symbols that it imports. It uses numba's private parts.

        None if the code refers to objects of this process, so that no other process could run it.
        """
        assembly = self._library.get_llvm_str()
        if self._library.has_dynamic_globals or _USES_PYTHON_OBJECTS.search(assembly):
            return None
        module = llvm.parse_assembly(assembly)
        module.get_function(self._symbol).name = name
        declared = (value.name for value in (*module.functions, *module.global_variables) if value.is_declaration)
        imports = [symbol for symbol in declared if not symbol.startswith("llvm.")]
        return bytes(self._library.codegen._tm.emit_object(module)), imports


def _compile(function: Callable[..., Any], layout: Any) -> Any:
    _announce()
    ours = isinstance(layout, tuple)
    # The engine's functions allocate nothing and index by construction. A device's hook raises as Python would.
    options: dict[str, Any] = {"_nrt": False, "error_model": "numpy"} if ours else {"boundscheck": True}
    for helper in filter(is_compiled, reached(function)):
        _make_callable(helper, tuple(options.items()))
    data = numba.types.CPointer(_job_type(layout)) if ours else numba.from_dtype(layout)
    entry = (lambda job, clock: function(job[0], clock)) if ours else function
    compiler = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(entry)
    try:
        compiler.compile(numba.void(data, numba.from_dtype(np.dtype(Clock))))
    except (numba.core.errors.NumbaError, numba.core.errors.UnsupportedBytecodeError) as error:
        if ours:
            raise
        place = function.__code__
        problem = f"{function.__qualname__} cannot be compiled: {_COLOURS.sub('', str(error))}".strip()
        remedy = "Use only numbers, tables and compiled functions in it, or remove @compiled"
        raise InputError(InputIssue(problem, remedy, place.co_filename, place.co_firstlineno)) from None
    return compiler


def _job_type(layout: Any) -> Any:
    if not isinstance(layout, tuple):
        return numba.float64 if layout is float else numba.int64
    head, *rest = layout
    if isinstance(head, np.dtype):
        return numba.types.Array(numba.from_dtype(head), rest[0], "C")
    return numba.types.BaseTuple.from_types(list(map(_job_type, rest)), head)
