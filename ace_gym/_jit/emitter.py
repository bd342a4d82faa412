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
    "BitAnd": "and_",
    "BitOr": "or_",
    "BitXor": "xor",
    "LShift": "shl",
    "RShift": "ashr",
}
_COMPARISONS = {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="}
_MOST_WORDS = 2.0**56  # more than any machine has, and few enough that the bytes fit an int


class Value(NamedTuple):
    kind: Kind
    llvm: Any


def llvm_type(kind: Kind) -> Any:
    if isinstance(kind, Array):
        return ir.LiteralStructType([POINTER] + [INT] * kind.rank)
    if isinstance(kind, list):
        return ir.LiteralStructType([llvm_type(part) for part in kind])
    return {int: INT, float: FLOAT, bool: BOOL, None: ir.VoidType()}.get(kind, POINTER)


def literal(value: Any) -> Value:
    if type(value) not in (int, float, bool):
        raise TypeError(f"{value!r} is not an int, a float or a bool")
    return Value(type(value), ir.Constant(llvm_type(type(value)), value))


def declared(module: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Return a function that is defined outside the module."""
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


class Emitter:
    """Writes one function.

    Its first two arguments are shared by all functions of a call: `arena` points to the linked list
    of allocated blocks, and `failure` to null or to the message of an error.
    """

    def __init__(self, function: Any, outermost: bool = False) -> None:
        self.function, self.module = function, function.module
        self.prologue = ir.IRBuilder(function.append_basic_block())
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.exit = function.append_basic_block()
        self.place = function.name  # the line being written, for messages
        self.allocates = self.can_fail = self.finished = False
        if outermost:
            self.arena, self.failure = self.slot(POINTER), self.slot(POINTER)
            self.prologue.store(POINTER(None), self.arena)
            self.prologue.store(POINTER(None), self.failure)
        else:
            self.arena, self.failure = function.args[:2]

    def finish(self, result: Any, llvm: Any, free: bool) -> None:
        """Write the one exit, which returns what the slot `result` holds."""
        self.builder.branch(self.exit)
        self.builder.position_at_end(self.exit)
        if free and self.allocates:
            self._free_since(self.prologue.load(self.arena, typ=POINTER))
            self.allocates = False
        self.prologue.branch(self.function.blocks[1])
        if result is None:
            self.builder.ret_void()
        else:
            self.builder.ret(self.builder.load(result, typ=llvm))
        self.finished = True

    def call(self, callee: "Emitter", arguments: Sequence[Any]) -> Any:
        """Call a compiled function, and return at once if it fails."""
        builder = self.builder
        result = builder.call(callee.function, [self.arena, self.failure, *arguments])
        recursive = not callee.finished
        self.allocates |= callee.allocates or recursive
        if callee.can_fail or recursive:
            failed = builder.icmp_unsigned(
                "!=", builder.load(self.failure, typ=POINTER), POINTER(None)
            )
            with builder.if_then(failed, likely=False):
                builder.branch(self.exit)
            self.can_fail = True
        return result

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
        if operator in ("FloorDiv", "Mod"):
            quotient, remainder = self._divide(self.convert(left, int), self.convert(right, int))
            return Value(int, remainder if operator == "Mod" else quotient)
        if operator == "Pow":
            if kind is int:
                raise TypeError("a power needs a float")
            return self.external("ace_pow", left, right)
        name = "div" if operator == "Div" else _ARITHMETIC[operator]
        instruction = getattr(self.builder, f"f{name}" if kind is float else name)
        return Value(kind, instruction(*(self.convert(v, kind).llvm for v in (left, right))))

    def _divide(self, left: Value, right: Value) -> tuple[Any, Any]:
        """Return Python's `divmod`, which rounds down where the processor rounds to zero."""
        builder, a, b = self.builder, left.llvm, right.llvm
        self.require(builder.icmp_signed("!=", b, INT(0)), ZeroDivisionError)
        quotient, remainder = builder.sdiv(a, b), builder.srem(a, b)
        opposed = builder.icmp_signed("<", builder.xor(a, b), INT(0))
        over = builder.and_(opposed, builder.icmp_signed("!=", remainder, INT(0)))
        return (
            builder.sub(quotient, builder.zext(over, INT)),
            builder.select(over, builder.add(remainder, b), remainder),
        )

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

    def external(self, name: str, *values: Value) -> Value:
        """Call a function of floats that LLVM or the C library provides."""
        function = declared(self.module, name, FLOAT, *[FLOAT] * len(values))
        arguments = [self.convert(value, float).llvm for value in values]
        return Value(float, self.builder.call(function, arguments))

    def truncate(self, value: Value) -> Value:
        """Return `int(value)`. What Python refuses becomes the nearest int, or 0 for nan."""
        if value.kind is not float:
            return self.convert(value, int)
        function = declared(self.module, "llvm.fptosi.sat.i64.f64", INT, FLOAT)
        return Value(int, self.builder.call(function, [value.llvm]))

    def atomic_add(self, array: Value, index: Value, amount: Value) -> Value:
        address, _ = self.locate(array, [index])
        self.builder.fence("seq_cst")
        old = self.builder.atomic_rmw("add", address, self.convert(amount, int).llvm, "seq_cst")
        self.builder.fence("seq_cst")
        return Value(int, old)

    def yield_thread(self) -> Value:
        return Value(None, self.builder.call(declared(self.module, "ace_yield", ir.VoidType()), []))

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
        address = self.allocate([INT(len(parts))], zeroed=False)
        for i, part in enumerate(parts):
            self.store(self._word(address, INT(i)), part, "field")
        return Value(kind, address)

    def allocate(self, shape: Sequence[Any], zeroed: bool) -> Any:
        """Return room for an array, after two words that link the block into the arena."""
        builder, count, estimate = self.builder, INT(1), FLOAT(1)
        for length in shape:  # as floats too, which cannot overflow; negative lengths are vast
            count = builder.mul(count, length)
            estimate = builder.fmul(estimate, builder.uitofp(length, FLOAT))
        self.require(builder.fcmp_ordered("<", estimate, FLOAT(_MOST_WORDS)), MemoryError)
        size = builder.mul(builder.add(count, INT(2)), INT(8))
        name, arguments = ("ace_calloc", [size, INT(1)]) if zeroed else ("ace_malloc", [size])
        block = builder.call(
            declared(self.module, name, POINTER, *[INT] * len(arguments)), arguments
        )
        self.require(builder.icmp_unsigned("!=", block, POINTER(None)), MemoryError)
        builder.store(builder.load(self.arena, typ=POINTER), block)
        builder.store(block, self.arena)
        self.allocates = True
        return self._word(block, INT(2))

    def _free_since(self, mark: Any) -> None:
        """Free the arena's blocks that are newer than `mark`."""
        builder = self.builder
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        block = builder.load(self.arena, typ=POINTER)
        builder.cbranch(builder.icmp_unsigned("!=", block, mark), body, done)
        builder.position_at_end(body)
        builder.store(builder.load(block, typ=POINTER), self.arena)
        builder.call(declared(self.module, "ace_free", ir.VoidType(), POINTER), [block])
        builder.branch(test)
        builder.position_at_end(done)

    def require(self, holds: Any, error: type[Exception]) -> None:
        """Unless `holds`, leave the error's name and place in `failure`, and return."""
        text = bytearray(f"{error.__name__} {self.place}\0".encode())
        constant = ir.Constant(ir.ArrayType(ir.IntType(8), len(text)), text)
        message = ir.GlobalVariable(
            self.module, constant.type, self.module.get_unique_name("error")
        )
        message.initializer, message.global_constant, message.linkage = constant, True, "private"
        message.type = POINTER
        with self.builder.if_then(self.builder.not_(holds), likely=False):
            self.builder.store(message, self.failure)
            self.builder.branch(self.exit)
        self.can_fail = True

    def slot(self, llvm: Any) -> Any:
        """Return the address of a new local variable."""
        slot = self.prologue.alloca(llvm)
        slot.type = POINTER
        return slot

    def _word(self, address: Any, offset: Any) -> Any:
        return self.builder.gep(address, [offset], inbounds=True, source_etype=INT)

    def _region(self, name: str) -> Any:
        """Tell LLVM that floats, ints and records never overlap, so that loops can vectorise."""
        root = self.module.add_metadata(["ace_gym"])
        region = self.module.add_metadata([name, root, INT(0)])
        return self.module.add_metadata([region, region, INT(0)])
