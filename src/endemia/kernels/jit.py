"""Just-in-time compilation: a small typed builder of LLVM code, and the machine code that it becomes.

With the builder, an emitter reads like the arithmetic that it emits. A `Real` holds one double for each SIMD
lane. The builder writes text: llvmlite's own IR objects take longer to make than LLVM takes to compile them.
"""

from __future__ import annotations

import ctypes
import itertools
import os
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeAlias, TypeVar

import llvmlite.binding as llvm

from endemia.results import Array

_C_TYPES = {"ptr": ctypes.c_void_p, "i64": ctypes.c_int64}
_compiling = threading.Lock()


@dataclass(frozen=True, eq=False)
class Value:
    code: Builder
    kind: str
    ref: str

    def __str__(self) -> str:
        return f"{self.kind} {self.ref}"


class Flag(Value):
    """True or false in each lane, or once for all."""

    def __and__(self, other: Flag) -> Flag:
        return Flag(self.code, self.kind, self.code.emit(f"and {self}, {other.ref}"))

    def __or__(self, other: Flag) -> Flag:
        return Flag(self.code, self.kind, self.code.emit(f"or {self}, {other.ref}"))

    def __invert__(self) -> Flag:
        true = "true" if self.kind == "i1" else "splat (i1 true)"
        return Flag(self.code, self.kind, self.code.emit(f"xor {self}, {true}"))

    def any(self) -> Flag:
        if self.kind == "i1":
            return self
        return Flag(self.code, "i1", self.code.call(f"llvm.vector.reduce.or.v{self.code.lanes}i1", "i1", self))

    def choose(self, then: Number, otherwise: Number) -> Real:
        first, second = self.code.real(then), self.code.real(otherwise)
        return first if first.ref == second.ref else self.code.result(f"select {self}, {first}, {second}")

    def in_lane(self, lane: Int) -> Flag:
        return self if self.kind == "i1" else Flag(self.code, "i1", self.code.emit(f"extractelement {self}, {lane}"))


class Int(Value):
    """One whole number for all lanes."""

    def _with(self, instruction: str, other: Index) -> Int:
        return Int(self.code, "i64", self.code.emit(f"{instruction} {self}, {self.code.whole(other).ref}"))

    def __add__(self, other: Index) -> Int:
        return self._with("add", other)

    def __sub__(self, other: Index) -> Int:
        return self._with("sub", other)

    def __rsub__(self, other: int) -> Int:
        return self.code.whole(other) - self

    def __mul__(self, other: Index) -> Int:
        return self._with("mul", other)

    def __lt__(self, other: Index) -> Flag:
        return Flag(self.code, "i1", self._with("icmp slt", other).ref)

    __radd__, __rmul__ = __add__, __mul__


class Real(Value):
    """A double in each lane. Arithmetic with the constant zero emits nothing, which keeps sparse series sparse."""

    @property
    def is_zero(self) -> bool:
        return self is self.code.zero

    def _with(self, instruction: str, other: Number) -> Real:
        return self.code.result(f"{instruction} contract {self}, {self.code.real(other).ref}")

    def __add__(self, other: Number) -> Real:
        other = self.code.real(other)
        return other if self.is_zero else self if other.is_zero else self._with("fadd", other)

    def __sub__(self, other: Number) -> Real:
        other = self.code.real(other)
        return -other if self.is_zero else self if other.is_zero else self._with("fsub", other)

    def __mul__(self, other: Number) -> Real:
        if isinstance(other, float | int) and other == 1:
            return self
        other = self.code.real(other)
        return self.code.zero if self.is_zero or other.is_zero else self._with("fmul", other)

    def __truediv__(self, other: Number) -> Real:
        return self._with("fdiv", other)

    def __rsub__(self, other: float) -> Real:
        return self.code.real(other) - self

    def __rtruediv__(self, other: float) -> Real:
        return self.code.real(other) / self

    def __neg__(self) -> Real:
        return self if self.is_zero else self.code.result(f"fneg {self}")

    def __abs__(self) -> Real:
        return self.apply("fabs")

    __radd__, __rmul__ = __add__, __mul__

    def _compare(self, test: str, other: Number) -> Flag:
        ref = self.code.emit(f"fcmp {test} {self}, {self.code.real(other).ref}")
        return Flag(self.code, self.code.shaped("i1"), ref)

    def __lt__(self, other: Number) -> Flag:
        return self._compare("olt", other)

    def __le__(self, other: Number) -> Flag:
        return self._compare("ole", other)

    def __gt__(self, other: Number) -> Flag:
        return self._compare("ogt", other)

    def __ge__(self, other: Number) -> Flag:
        return self._compare("oge", other)

    def equals(self, other: Number) -> Flag:
        return self._compare("oeq", other)

    def differs(self, other: Number) -> Flag:
        """False where either is NaN."""
        return self._compare("one", other)

    def at_most(self, limit: Number) -> Real:
        """A limit that is NaN is ignored, here and in `at_least`."""
        return (self > limit).choose(limit, self)

    def at_least(self, limit: Number) -> Real:
        return (self < limit).choose(limit, self)

    def apply(self, function: str, *others: Real) -> Real:
        suffix = "f64" if self.code.lanes == 1 else f"v{self.code.lanes}f64"
        return Real(self.code, self.kind, self.code.call(f"llvm.{function}.{suffix}", self.kind, self, *others))

    def rough_log2(self) -> Real:
        """Within 0.09, from the bits of a number that is not negative. Enough to choose a step, and branch-free."""
        bits = self.code.emit(f"bitcast {self} to {self.code.shaped('i64')}")
        return self.code.result(f"sitofp {self.code.shaped('i64')} {bits} to {self.kind}") * 2.0**-52 - 1023

    def rough_exp2(self) -> Real:
        """The inverse of `rough_log2`, for exponents within ±1000."""
        bits = self.code.emit(f"fptosi {(self + 1023) * 2.0**52} to {self.code.shaped('i64')}")
        return self.code.result(f"bitcast {self.code.shaped('i64')} {bits} to {self.kind}")

    def in_lane(self, lane: Int) -> Value:
        ref = self.ref if self.code.lanes == 1 else self.code.emit(f"extractelement {self}, {lane}")
        return Value(self.code, "double", ref)

    @property
    def index(self) -> Int:
        """As a whole number, from the first lane."""
        return self.index_in_lane(self.code.whole(0))

    def index_in_lane(self, lane: Int) -> Int:
        return Int(self.code, "i64", self.code.emit(f"fptosi {self.in_lane(lane)} to i64"))


Number: TypeAlias = Real | float
Index: TypeAlias = Int | int
V = TypeVar("V", bound=Value)


class Memory(Value):
    """An array of doubles. `memory[slot]` is one double for each lane; `get` and `put` take single doubles."""

    def _address(self, stride: int, index: Index) -> str:
        return self.code.emit(f"getelementptr inbounds [{stride} x double], {self}, {self.code.whole(index)}")

    def __getitem__(self, slot: Index) -> Real:
        return self.code.result(f"load {self.code.zero.kind}, ptr {self._address(self.code.lanes, slot)}, align 8")

    def __setitem__(self, slot: Index, value: Number) -> None:
        real = self.code.real(value)
        self.code.line(f"store {real}, ptr {self._address(self.code.lanes, slot)}, align 8")

    def after(self, slots: Index) -> Memory:
        return Memory(self.code, "ptr", self._address(self.code.lanes, slots))

    def get(self, index: Index) -> Value:
        return Value(self.code, "double", self.code.emit(f"load double, ptr {self._address(1, index)}"))

    def pick(self, position: Real) -> Real:
        """For each lane, the single double at that lane's position."""
        return self.code.by_lane(lambda lane: self.get(position.index_in_lane(lane)))

    def put(self, index: Index, value: Value) -> None:
        self.code.line(f"store {value}, ptr {self._address(1, index)}")


class Variable(Generic[V]):
    """A value that changes inside a loop or a branch."""

    def __init__(self, first: V) -> None:
        self._first, self._address = first, first.code.allocate(first.kind)
        self.value = first

    @property
    def value(self) -> V:
        first = self._first
        return type(first)(first.code, first.kind, first.code.emit(f"load {first.kind}, ptr {self._address}"))

    @value.setter
    def value(self, new: V) -> None:
        new.code.line(f"store {new}, ptr {self._address}")


class Builder:
    """Builds one function that returns nothing."""

    def __init__(self, lanes: int = 1) -> None:
        self.lanes = lanes
        self.zero = Real(self, self.shaped("double"), "zeroinitializer")
        self.invoked: list[MachineCode] = []
        self.arguments: list[Memory | Int] = []
        self._declarations: dict[str, None] = {}
        self._allocations: list[str] = []
        self._lines: list[str] = []
        self._serial = itertools.count()

    def shaped(self, kind: str) -> str:
        return kind if self.lanes == 1 else f"<{self.lanes} x {kind}>"

    def line(self, text: str) -> None:
        self._lines.append(text)

    def emit(self, instruction: str) -> str:
        ref = f"%v{next(self._serial)}"
        self._lines.append(f"{ref} = {instruction}")
        return ref

    def result(self, instruction: str) -> Real:
        return Real(self, self.zero.kind, self.emit(instruction))

    def allocate(self, kind: str) -> str:
        ref = f"%v{next(self._serial)}"
        self._allocations.append(f"{ref} = alloca {kind}")
        return ref

    def call(self, name: str, returns: str, *args: Value) -> str:
        self._declarations[f"declare {returns} @{name}({', '.join(arg.kind for arg in args)})"] = None
        return self.emit(f"call {returns} @{name}({', '.join(map(str, args))})")

    def invoke(self, other: MachineCode, *args: Value) -> None:
        self.invoked.append(other)
        self.line(f"call void {self.emit(f'inttoptr i64 {other.address} to ptr')}({', '.join(map(str, args))})")

    def table(self, values: Sequence[float]) -> Memory:
        """Constants that are looked up by position."""
        name = f"@table{next(self._serial)}"
        cells = ", ".join(f"double 0x{struct.pack('>d', value).hex()}" for value in values)
        self._declarations[f"{name} = private constant [{len(values)} x double] [{cells}]"] = None
        return Memory(self, "ptr", name)

    def memory_argument(self) -> Memory:
        self.arguments.append(argument := Memory(self, "ptr", f"%a{len(self.arguments)}"))
        return argument

    def int_argument(self) -> Int:
        self.arguments.append(argument := Int(self, "i64", f"%a{len(self.arguments)}"))
        return argument

    def whole(self, value: Index) -> Int:
        return value if isinstance(value, Int) else Int(self, "i64", str(int(value)))

    def real(self, value: Number | Int) -> Real:
        if isinstance(value, Real):
            return value
        if isinstance(value, Int):
            converted = Value(self, "double", self.emit(f"sitofp {value} to double"))
            return self.by_lane(lambda _: converted)
        if value == 0:
            return self.zero
        digits = "0x" + struct.pack(">d", value).hex()
        return Real(self, self.zero.kind, digits if self.lanes == 1 else f"splat (double {digits})")

    def by_lane(self, single: Callable[[Int], Value]) -> Real:
        """The value whose lanes are worked out one at a time."""
        if self.lanes == 1:
            return Real(self, "double", single(self.whole(0)).ref)
        gathered = Real(self, self.zero.kind, "poison")
        for lane in range(self.lanes):
            gathered = self.result(f"insertelement {gathered}, {single(self.whole(lane))}, i64 {lane}")
        return gathered

    def _labels(self, count: int) -> list[str]:
        return [f"b{next(self._serial)}" for _ in range(count)]

    @contextmanager
    def when(self, condition: Flag) -> Iterator[None]:
        """Run the block if the condition holds in any lane."""
        inside, after = self._labels(2)
        self.line(f"br {condition.any()}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.line(f"br label %{after}\n{after}:")

    @contextmanager
    def loop(self) -> Iterator[Callable[[Flag], None]]:
        """Repeat the block. It is given a function that leaves the loop unless a condition holds in some lane."""
        top, after = self._labels(2)

        def go_on_while(condition: Flag) -> None:
            (rest,) = self._labels(1)
            self.line(f"br {condition.any()}, label %{rest}, label %{after}\n{rest}:")

        self.line(f"br label %{top}\n{top}:")
        yield go_on_while
        self.line(f"br label %{top}\n{after}:")

    def counting(self, first: Index, stop: Index, unroll_to: int = 0) -> Iterator[Index]:
        """Like `range`. Python's loop runs once and emits a machine loop, unless the count is known and small."""
        if isinstance(first, int) and isinstance(stop, int) and stop - first <= unroll_to:
            yield from range(first, stop)
            return
        counter = Variable(self.whole(first))
        with self.loop() as go_on_while:
            index = counter.value
            go_on_while(index < stop)
            yield index
            counter.value = index + 1

    def module(self, name: str) -> str:
        arguments = ", ".join(f"{arg.kind}{' noalias' * isinstance(arg, Memory)} {arg.ref}" for arg in self.arguments)
        # Without the preference, LLVM splits 512-bit vectors in two on Intel processors.
        header = f'define void @{name}({arguments}) nounwind "prefer-vector-width"="512" {{\nentry:'
        return "\n".join([*self._declarations, header, *self._allocations, *self._lines, "ret void\n}"])


@cache
def _host() -> tuple[llvm.Target, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system; the processor's name then implies them
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


@cache
def vector_width() -> int:
    """How many doubles the processor's widest registers hold. ENDEMIA_LANES overrides it, for testing."""
    features = _host()[2].split(",")
    return int(os.environ.get("ENDEMIA_LANES") or (8 if "+avx512f" in features else 4 if "+avx" in features else 2))


def address(array: Array) -> int:
    assert array.flags.c_contiguous
    return array.ctypes.data


class MachineCode:
    """A function that Python can call, compiled for this processor.

    Calls release the interpreter lock, so threads can run them side by side.
    """

    def __init__(self, code: Builder, optimise: bool = True) -> None:
        with _compiling:
            target, processor, features = _host()
            machine = target.create_target_machine(processor, features, opt=2 if optimise else 0, jit=True)
            module = llvm.parse_assembly(code.module("kernel"))
            module.triple = machine.triple
            module.verify()
            # The emitters share common parts and hoist constants themselves, so the usual passes would only cost time.
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            prototype = ctypes.CFUNCTYPE(None, *(_C_TYPES[argument.kind] for argument in code.arguments))
            self.address: int = self._engine.get_function_address("kernel")
            self.call = prototype(self.address)
            # Whoever holds only the function must keep its code alive, and any code that it invokes.
            self.call.needs = self._engine, code.invoked  # type: ignore[attr-defined]
