"""Eight floats, or sixteen single ones, as one value: for kernels whose loops are too short for the
compiler to vectorise, or whose sums should stay in registers.

LLVM maps them onto whatever vector registers the processor has. `+`, `-`, `*` and `/` work lane by
lane. The functions here exist only inside compiled code, and check no index.
"""

import operator
from collections.abc import Callable
from inspect import Parameter, Signature
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH, SINGLES = 8, 16
_INDEX = ir.IntType(32)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any, count: int) -> None:
        super().__init__(f"Lanes({number})")
        self.number, self.count, self.matrix = number, count, number[:, ::1]

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.count == WIDTH else ir.FloatType(), self.count)


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
_DOUBLES, _SINGLES = _Lanes(types.float64, WIDTH), _Lanes(types.float32, SINGLES)


def _define(function: Any, kind: _Lanes, signature: str, emit: Any) -> None:
    """Make `function` callable in compiled code. `emit` gets a builder and the arguments.

    `signature` has a letter for the result and for each argument: Lanes, Matrix, Number or Index.
    """
    meanings = {"L": kind, "M": kind.matrix, "N": kind.number, "I": types.intp}
    result, *arguments = (meanings[letter] for letter in signature)

    def typer(context: Any) -> Any:
        def typed(*given: Any) -> Any:
            return result(*arguments) if all(map(context.can_convert, given, arguments)) else None

        named = (Parameter(f"x{n}", Parameter.POSITIONAL_OR_KEYWORD) for n in range(len(arguments)))
        typed.__signature__ = Signature(list(named))  # type: ignore[attr-defined]
        return typed

    def lowered(context: Any, builder: Any, _: Any, values: Any) -> Any:
        unpacked = (
            context.make_array(each)(context, builder, value) if each == kind.matrix else value
            for each, value in zip(arguments, values, strict=True)
        )
        return emit(builder, *unpacked)

    type_callable(function)(typer)
    lower_builtin(function, *arguments)(lowered)


def _instruction(signature: str, *kinds: _Lanes) -> Callable[[Any], Callable[..., Any]]:
    """For both kinds of lanes, unless one is named."""

    def defined(emit: Any) -> Any:
        for kind in kinds or (_DOUBLES, _SINGLES):
            _define(emit, kind, signature, emit)
        return emit

    return defined


def _address(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    kind = _DOUBLES if matrix.data.type.pointee == ir.DoubleType() else _SINGLES
    offset = builder.add(builder.mul(row, builder.extract_value(matrix.shape, 1)), column)
    return builder.bitcast(builder.gep(matrix.data, [offset]), kind.vector.as_pointer())


def _shuffled(builder: Any, lanes: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(lanes, lanes, ir.VectorType(_INDEX, len(order))(order))


def _spread(builder: Any, number: Any, kind: _Lanes) -> Any:
    first = builder.insert_element(kind.vector(ir.Undefined), number, _INDEX(0))
    return _shuffled(builder, first, [0] * kind.count)


@_instruction("LMII")
def load(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The numbers from matrix[row, column] on."""
    return builder.load(_address(builder, matrix, row, column), align=4)


@_instruction("LMIIL")
def store(builder: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Put the lanes from matrix[row, column] on. They are also returned."""
    builder.store(lanes, _address(builder, matrix, row, column), align=4)
    return lanes


@_instruction("LN", _DOUBLES)
def splat(builder: Any, number: Any) -> Any:
    """The number in every lane."""
    return _spread(builder, number, _DOUBLES)


@_instruction("LN", _SINGLES)
def singles(builder: Any, number: Any) -> Any:
    """The same in single precision."""
    return _spread(builder, number, _SINGLES)


@_instruction("L", _DOUBLES)
def ramp(builder: Any) -> Any:
    """0, 1, 2 and so on."""
    return _DOUBLES.vector([float(lane) for lane in range(WIDTH)])


@_instruction("L", _SINGLES)
def single_ramp(builder: Any) -> Any:
    """The same in single precision."""
    return _SINGLES.vector([float(lane) for lane in range(SINGLES)])


@_instruction("LLLLL")
def if_greater(builder: Any, one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where one > other, and `otherwise` in the rest."""
    return builder.select(builder.fcmp_ordered(">", one, other), then, otherwise)


@_instruction("LLL")
def maximum(builder: Any, one: Any, other: Any) -> Any:
    """The larger in each lane; `other` where either is not a number."""
    return if_greater(builder, one, other, one, other)


@_instruction("NL")
def largest(builder: Any, lanes: Any) -> Any:
    """The largest of the lanes."""
    distance = count = lanes.type.count
    while distance := distance // 2:
        opposite = _shuffled(builder, lanes, [lane ^ distance for lane in range(count)])
        lanes = maximum(builder, lanes, opposite)
    return builder.extract_element(lanes, _INDEX(0))


def _arithmetic(name: str) -> Any:
    return lambda builder, one, other: getattr(builder, name)(one, other, flags=["contract"])


for _name, _symbol in (("fadd", "add"), ("fsub", "sub"), ("fmul", "mul"), ("fdiv", "truediv")):
    for _kind in (_DOUBLES, _SINGLES):
        _define(getattr(operator, _symbol), _kind, "LLL", _arithmetic(_name))
