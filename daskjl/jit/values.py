"""Numbers, vectors and pointers inside a kernel. Python operators on them emit LLVM instructions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

Operand: TypeAlias = "Value | int | float"

_FLOATS = {2: ir.HalfType(), 4: ir.FloatType(), 8: ir.DoubleType()}
_INT32 = ir.IntType(32)


def llvm_type(dtype: np.dtype[Any], lanes: int = 1) -> Any:
    scalar = _FLOATS[dtype.itemsize] if dtype.kind == "f" else ir.IntType(_bits(dtype))
    return scalar if lanes == 1 else ir.VectorType(scalar, lanes)


def _bits(dtype: np.dtype[Any]) -> int:
    return 1 if dtype.kind == "b" else 8 * dtype.itemsize


def constant(builder: Any, numbers: float | list[float] | list[int], dtype: DTypeLike) -> "Value":
    array = np.array(numbers, dtype)
    return Value(builder, ir.Constant(llvm_type(array.dtype, array.size), array.tolist()), array.dtype, array.size)


def _intrinsic(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, signature, name), arguments)


@dataclass(frozen=True, eq=False)
class Value:
    """A scalar, or a vector of `lanes` numbers. Arithmetic is strict IEEE: nothing is fused or reordered unasked."""

    builder: Any
    llvm: Any
    dtype: np.dtype[Any]
    lanes: int = 1

    def __add__(self, other: Operand) -> "Value":
        return self._binary(other, f="fadd", i="add", u="add")

    def __sub__(self, other: Operand) -> "Value":
        return self._binary(other, f="fsub", i="sub", u="sub")

    def __mul__(self, other: Operand) -> "Value":
        return self._binary(other, f="fmul", i="mul", u="mul")

    def __truediv__(self, other: Operand) -> "Value":
        return self._binary(other, f="fdiv")

    def __floordiv__(self, other: Operand) -> "Value":
        return self._binary(other, i="sdiv", u="udiv")

    def __and__(self, other: Operand) -> "Value":
        return self._binary(other, i="and_", u="and_", b="and_")

    def __or__(self, other: Operand) -> "Value":
        return self._binary(other, i="or_", u="or_", b="or_")

    def __xor__(self, other: Operand) -> "Value":
        return self._binary(other, i="xor", u="xor")

    def __lshift__(self, other: Operand) -> "Value":
        return self._binary(other, i="shl", u="shl")

    def __rshift__(self, other: Operand) -> "Value":
        return self._binary(other, i="ashr", u="lshr")

    def __neg__(self) -> "Value":
        return self._like(self.builder.fneg(self.llvm))

    def __lt__(self, other: Operand) -> "Value":
        return self._compare("<", other)

    def __gt__(self, other: Operand) -> "Value":
        return self._compare(">", other)

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known while it is compiled: use Code.when or Value.choose.")

    def equals(self, other: Operand) -> "Value":
        return self._compare("==", other)

    def differs(self, other: Operand) -> "Value":
        return self._compare("!=", other)

    def choose(self, if_true: "Value", if_false: Operand) -> "Value":
        return if_true._like(self.builder.select(self.llvm, if_true.llvm, if_true._match(if_false).llvm))

    def at_most(self, other: Operand) -> "Value":
        return (self < other).choose(self, other)

    def at_least(self, other: Operand) -> "Value":
        return (self > other).choose(self, other)

    def __abs__(self) -> "Value":
        return self._math("fabs")

    def across(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """All lanes as one scalar, by combining the two halves again and again."""
        value = self
        while half := value.lanes // 2:
            value = combine(value.part(0, half), value.part(half, half))
        return value

    def any(self) -> "Value":
        """Whether any of these 8, 16, 32 or 64 conditions holds."""
        return self.view(f"u{self.lanes // 8}").differs(0)

    def trailing_zeros(self) -> "Value":
        return self.native(f"cttz.i{_bits(self.dtype)}", constant(self.builder, False, bool))

    def sqrt(self) -> "Value":
        return self._math("sqrt")

    def multiply_add(self, factor: Operand, addend: Operand) -> "Value":
        """self * factor + addend, fused where the CPU can: the same on all CPUs only if the product is exact."""
        return self._math("fmuladd", factor, addend)

    def native(self, name: str, *others: "Value", result: DTypeLike | None = None) -> "Value":
        """LLVM's intrinsic of that name. Its result is as wide as this, its first argument, and of the same type
        unless `result` names another.
        """
        like = self if result is None else self.view(result)
        arguments = [value.llvm for value in (self, *others)]
        return like._like(_intrinsic(self.builder, f"llvm.{name}", like.llvm.type, arguments))

    def series(self, coefficients: list[float]) -> "Value":
        """The polynomial with these coefficients, from the constant up, by Horner's rule."""
        total = self * coefficients[-1]
        for coefficient in coefficients[-2:0:-1]:
            total = (total + coefficient) * self
        return total + coefficients[0]

    def to(self, dtype: DTypeLike) -> "Value":
        """The same numbers in another type, rounded to nearest."""
        old, new = self.dtype, np.dtype(dtype)
        if old == new:
            return self
        widens = _bits(new) > _bits(old)
        if old.kind == "f":
            instruction = "fpext" if widens else "fptrunc"
        elif new.kind == "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        else:
            instruction = ("sext" if old.kind == "i" else "zext") if widens else "trunc"
        converted = getattr(self.builder, instruction)(self.llvm, llvm_type(new, self.lanes))
        return Value(self.builder, converted, new, self.lanes)

    def view(self, dtype: DTypeLike) -> "Value":
        """The same bits in another type."""
        new = np.dtype(dtype)
        lanes = self.lanes * _bits(self.dtype) // _bits(new)
        return Value(self.builder, self.builder.bitcast(self.llvm, llvm_type(new, lanes)), new, lanes)

    def shuffle(self, order: Iterable[int], following: "Value | None" = None) -> "Value":
        """The lanes in `order`, counting on into `following`."""
        indices = constant(self.builder, list(order), np.int32)
        second = self if following is None else following
        shuffled = self.builder.shuffle_vector(self.llvm, second.llvm, indices.llvm)
        return Value(self.builder, shuffled, self.dtype, indices.lanes)

    def part(self, first: int, lanes: int) -> "Value":
        """That many lanes from `first` on."""
        if lanes > 1:
            return self.shuffle(range(first, first + lanes))
        return Value(self.builder, self.builder.extract_element(self.llvm, _INT32(first)), self.dtype)

    def interleave(self, other: "Value") -> "Value":
        return self.shuffle((lane // 2 + lane % 2 * self.lanes for lane in range(2 * self.lanes)), other)

    def spread(self, lanes: int) -> "Value":
        """This scalar in every lane."""
        first = self.builder.insert_element(ir.Constant(llvm_type(self.dtype, lanes), None), self.llvm, _INT32(0))
        return Value(self.builder, first, self.dtype, lanes).shuffle([0] * lanes)

    def with_lane(self, lane: int, scalar: "Value") -> "Value":
        return self._like(self.builder.insert_element(self.llvm, scalar.llvm, _INT32(lane)))

    def pointer(self, dtype: DTypeLike) -> "Pointer":
        """This address as an array."""
        return Pointer(self.builder, self.builder.inttoptr(self.llvm, ir.IntType(8).as_pointer()), np.dtype(dtype))

    def _like(self, llvm: Any) -> "Value":
        return Value(self.builder, llvm, self.dtype, self.lanes)

    def _match(self, other: Operand) -> "Value":
        if not isinstance(other, Value):
            return constant(self.builder, other if self.lanes == 1 else [other] * self.lanes, self.dtype)
        return other if other.lanes == self.lanes else other.spread(self.lanes)

    def _binary(self, other: Operand, **instruction_for_kind: str) -> "Value":
        emit = getattr(self.builder, instruction_for_kind[self.dtype.kind])
        return self._like(emit(self.llvm, self._match(other).llvm))

    def _compare(self, relation: str, other: Operand) -> "Value":
        instruction = {"f": "fcmp_unordered", "i": "icmp_signed", "u": "icmp_unsigned"}[self.dtype.kind]
        holds = getattr(self.builder, instruction)(relation, self.llvm, self._match(other).llvm)
        return Value(self.builder, holds, np.dtype(bool), self.lanes)

    def _math(self, name: str, *others: Operand) -> "Value":
        suffix = f"{f'v{self.lanes}' if self.lanes > 1 else ''}f{_bits(self.dtype)}"
        return self.native(f"{name}.{suffix}", *map(self._match, others))


@dataclass(frozen=True, eq=False)
class Pointer:
    """An array of `dtype`, at any alignment. Nothing checks its bounds."""

    builder: Any
    llvm: Any
    dtype: np.dtype[Any]

    def __add__(self, count: Value | int) -> "Pointer":
        offset = count * self.dtype.itemsize
        index = offset.llvm if isinstance(offset, Value) else ir.IntType(64)(offset)
        return Pointer(self.builder, self.builder.gep(self.llvm, [index]), self.dtype)

    def __getitem__(self, at: Value | int) -> Value:
        return self.load(at, 1)

    def __setitem__(self, at: Value | int, value: Value) -> None:
        self.builder.store(value.llvm, self._typed(at, value.lanes), align=1)

    def load(self, at: Value | int, lanes: int) -> Value:
        return Value(self.builder, self.builder.load(self._typed(at, lanes), align=1), self.dtype, lanes)

    def add(self, at: Value | int, value: Value) -> None:
        self[at] = self.load(at, value.lanes) + value

    def view(self, dtype: DTypeLike) -> "Pointer":
        return Pointer(self.builder, self.llvm, np.dtype(dtype))

    def address(self) -> Value:
        return Value(self.builder, self.builder.ptrtoint(self.llvm, ir.IntType(64)), np.dtype(np.int64))

    def prefetch(self) -> None:
        """Ask for this cache line. Harmless at any address."""
        for_reading, second_level, as_data = _INT32(0), _INT32(2), _INT32(1)
        _intrinsic(self.builder, "llvm.prefetch.p0", ir.VoidType(), [self.llvm, for_reading, second_level, as_data])

    def _typed(self, at: Value | int, lanes: int) -> Any:
        start = self if isinstance(at, int) and at == 0 else self + at
        return self.builder.bitcast(start.llvm, llvm_type(self.dtype, lanes).as_pointer())
