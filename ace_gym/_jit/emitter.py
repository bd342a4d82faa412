"""Typed values, and the LLVM instructions that act on them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from ace_gym._jit.kinds import Array, Kind, members, words

INT, FLOAT, BOOL, POINTER = ir.IntType(64), ir.DoubleType(), ir.IntType(1), ir.PointerType()
_ARITHMETIC = {
    "Add": "add",
    "Sub": "sub",
    "Mult": "mul",
    "Mod": "srem",
    "BitAnd": "and_",
    "RShift": "ashr",
}
_COMPARISONS = {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="}


class Value(NamedTuple):
    kind: Kind
    llvm: Any


def llvm_type(kind: Kind) -> Any:
    if isinstance(kind, Array):
        return ir.LiteralStructType([POINTER] + [INT] * kind.rank)
    if isinstance(kind, list):
        return ir.LiteralStructType([llvm_type(part) for part in kind])
    return {int: INT, float: FLOAT, bool: BOOL, None: ir.VoidType()}.get(kind, POINTER)


def literal(value: float) -> Value:
    return Value(type(value), ir.Constant(llvm_type(type(value)), value))


def declared(module: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Return a function that is defined outside the module."""
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


class Emitter:
    """Writes one function. `arena` points to the list of blocks to free when the call ends."""

    def __init__(self, function: Any) -> None:
        self.module = function.module
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.arena = function.args[0]

    def convert(self, value: Value, kind: Kind) -> Value:
        """Widen a number, or take its truth."""
        if value.kind == kind:
            return value
        if kind is bool and value.kind in (int, float):
            return self.compare("NotEq", value, literal(0))
        if kind is int and value.kind is bool:
            return Value(int, self.builder.zext(value.llvm, INT))
        if kind is float and value.kind in (int, bool):
            return Value(float, self.builder.sitofp(self.convert(value, int).llvm, FLOAT))
        raise TypeError(f"cannot use {value.kind} as {kind}")

    def arithmetic(self, operator: str, left: Value, right: Value) -> Value:
        kind = float if operator == "Div" or float in (left.kind, right.kind) else int
        name = "div" if operator == "Div" else _ARITHMETIC[operator]
        instruction = getattr(self.builder, f"f{name}" if kind is float else name)
        return Value(kind, instruction(*(self.convert(v, kind).llvm for v in (left, right))))

    def compare(self, operator: str, left: Value, right: Value) -> Value:
        kind = float if float in (left.kind, right.kind) else int
        floats = self.builder.fcmp_unordered if operator == "NotEq" else self.builder.fcmp_ordered
        instruction = floats if kind is float else self.builder.icmp_signed
        operands = (self.convert(value, kind).llvm for value in (left, right))
        return Value(bool, instruction(_COMPARISONS[operator], *operands))

    def extreme(self, operator: str, values: Sequence[Value]) -> Value:
        """Return the first value unless a later one beats it, as `min` and `max` do."""
        kind = float if any(value.kind is float for value in values) else int
        best, *rest = (self.convert(value, kind) for value in values)
        for other in rest:
            beats = self.compare(operator, other, best).llvm
            best = Value(kind, self.builder.select(beats, other.llvm, best.llvm))
        return best

    def intrinsic(self, name: str, value: Value) -> Value:
        function = declared(self.module, f"llvm.{name}.f64", FLOAT, FLOAT)
        return Value(float, self.builder.call(function, [self.convert(value, float).llvm]))

    def bundle(self, kind: Kind, parts: Sequence[Any]) -> Value:
        """Return an array from its address and shape, or a result from its parts."""
        whole = ir.Constant(llvm_type(kind), ir.Undefined)
        for i, part in enumerate(parts):
            whole = self.builder.insert_value(whole, part, i)
        return Value(kind, whole)

    def parts(self, value: Value) -> list[Any]:
        count = len(value.llvm.type.elements)
        return [self.builder.extract_value(value.llvm, i) for i in range(count)]

    def locate(self, array: Value, indices: Sequence[Value]) -> tuple[Any, list[Any]]:
        """Return the address of `array[indices]`, and the shape of what lies there."""
        address, *shape = self.parts(array)
        offset = INT(0)
        for axis, length in enumerate(shape):
            offset = self.builder.mul(offset, length, flags=["nsw"])
            if axis < len(indices):
                index = self.convert(indices[axis], int).llvm
                offset = self.builder.add(offset, index, flags=["nsw"])
        return self._word(address, offset), shape[len(indices) :]

    def load(self, address: Any, kind: Kind, region: str) -> Any:
        instruction = self.builder.load(address, typ=llvm_type(kind))
        instruction.set_metadata("tbaa", self._region(region))
        return instruction

    def store(self, address: Any, value: Any, region: str) -> None:
        self.builder.store(value, address).set_metadata("tbaa", self._region(region))

    def field(self, record: Any, fields: dict[str, Kind], name: str) -> Value:
        """Read a field of the record at this address. A bool is stored as an int."""
        kinds, kind = list(fields.values()), fields[name]
        start = sum(map(words, kinds[: list(fields).index(name)]))
        stored = [object] + [int] * kind.rank if isinstance(kind, Array) else [kind]
        parts = [
            self.load(self._word(record, INT(start + i)), int if part is bool else part, "field")
            for i, part in enumerate(stored)
        ]
        if isinstance(kind, Array):
            return self.bundle(kind, parts)
        return self.convert(Value(int if kind is bool else kind, parts[0]), kind)

    def record(self, kind: Kind, values: Sequence[Value]) -> Value:
        parts = []
        for value, field in zip(values, members(kind).values(), strict=True):
            value = self.convert(value, int if field is bool else field)
            parts += self.parts(value) if isinstance(field, Array) else [value.llvm]
        address = self.allocate(INT(len(parts)), zeroed=False)
        for i, part in enumerate(parts):
            self.store(self._word(address, INT(i)), part, "field")
        return Value(kind, address)

    def allocate(self, count: Any, zeroed: bool) -> Any:
        """Return room for `count` words, after two that link the block into the arena."""
        size = self.builder.mul(self.builder.add(count, INT(2)), INT(8))
        name, arguments = ("ace_calloc", [size, INT(1)]) if zeroed else ("ace_malloc", [size])
        allocator = declared(self.module, name, POINTER, *[INT] * len(arguments))
        block = self.builder.call(allocator, arguments)
        self.builder.store(self.builder.load(self.arena, typ=POINTER), block)
        self.builder.store(block, self.arena)
        return self._word(block, INT(2))

    def free_arena(self) -> None:
        builder = self.builder
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        block = builder.load(self.arena, typ=POINTER)
        builder.cbranch(builder.icmp_unsigned("!=", block, POINTER(None)), body, done)
        builder.position_at_end(body)
        builder.store(builder.load(block, typ=POINTER), self.arena)
        builder.call(declared(self.module, "ace_free", ir.VoidType(), POINTER), [block])
        builder.branch(test)
        builder.position_at_end(done)

    def _word(self, address: Any, offset: Any) -> Any:
        return self.builder.gep(address, [offset], inbounds=True, source_etype=INT)

    def _region(self, name: str) -> Any:
        """Tell LLVM that floats, ints and records never overlap, so that loops can vectorise."""
        root = self.module.add_metadata(["ace_gym"])
        region = self.module.add_metadata([name, root, INT(0)])
        return self.module.add_metadata([region, region, INT(0)])
