"""From an expression's syntax tree to LLVM."""

import ast
import builtins
import inspect
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ace_gym._jit.atomics import atomic_add, yield_thread
from ace_gym._jit.emitter import INT, Emitter, Value, literal, llvm_type
from ace_gym._jit.kinds import Array, Function, is_record, members, parameters

_EXTERNAL = {
    np.sqrt: "llvm.sqrt.f64",
    math.sqrt: "llvm.sqrt.f64",
    np.exp: "ace_exp",
    math.exp: "ace_exp",
    np.log: "ace_log",
    math.log: "ace_log",
}


class Expressions(ast.NodeVisitor):
    """Visiting an expression writes its instructions, and returns its `Value`.

    `define` compiles a function that is called, and returns the emitter that wrote it.
    """

    def __init__(
        self,
        function: Function,
        emit: Emitter,
        define: Callable[[Function], Emitter],
        check_indices: bool,
    ) -> None:
        self._function, self._emit, self._builder = function, emit, emit.builder
        self._define, self._check_indices = define, check_indices
        self._variables: dict[str, Value] = {}  # each one's kind and address

    def generic_visit(self, node: ast.AST) -> Any:
        raise TypeError(f"cannot compile {ast.unparse(node)}")

    def visit_Constant(self, node: Any) -> Value:
        return literal(node.value)

    def visit_Name(self, node: ast.Name) -> Value:
        if node.id not in self._variables:
            return literal(self._global(node))
        kind, slot = self._variables[node.id]
        return Value(kind, self._builder.load(slot, typ=llvm_type(kind)))

    def visit_Attribute(self, node: ast.Attribute) -> Value:
        if (constant := self._global(node)) is not None:
            return literal(constant)
        owner = self.visit(node.value)
        if node.attr == "shape":
            shape = self._emit.parts(owner)[1:]
            return self._emit.bundle([int] * len(shape), shape)
        return self._emit.field(owner.llvm, members(owner.kind), node.attr)

    def visit_Tuple(self, node: ast.Tuple) -> Value:
        values = [self.visit(element) for element in node.elts]
        return self._emit.bundle([value.kind for value in values], [v.llvm for v in values])

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        owner = self.visit(node.value)
        if isinstance(owner.kind, list):
            return self._unpack(owner)[ast.literal_eval(node.slice)]
        if not isinstance(node.slice, ast.Slice):
            return self._item(owner, self._indices(owner, node.slice))
        if node.slice.step:
            return self.generic_visit(node)
        length = self._emit.parts(owner)[1]
        start = self._integer(node.slice.lower) if node.slice.lower else INT(0)
        stop = self._integer(node.slice.upper) if node.slice.upper else length
        self._check(stop, "<=", length)
        self._check(start, "<=", stop)
        address, shape = self._emit.locate(owner, [Value(int, start)])
        return self._emit.bundle(owner.kind, [address, self._builder.sub(stop, start), *shape])

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        operands = self.visit(node.left), self.visit(node.right)
        return self._emit.arithmetic(type(node.op).__name__, *operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        if isinstance(node.op, ast.Not):
            return Value(bool, self._builder.not_(self._truth(node.operand)))
        if not isinstance(node.op, ast.USub):
            return self.generic_visit(node)
        operand = self.visit(node.operand)
        if operand.kind is float:
            return Value(float, self._builder.fneg(operand.llvm))
        return self._emit.arithmetic("Sub", literal(0), operand)

    def visit_Compare(self, node: ast.Compare) -> Value:
        if len(node.ops) == 1:
            operands = self.visit(node.left), self.visit(node.comparators[0])
            return self._emit.compare(type(node.ops[0]).__name__, *operands)
        if any(isinstance(n, ast.Call) for term in node.comparators[:-1] for n in ast.walk(term)):
            return self.generic_visit(node)  # the call would be made twice
        links = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
        return self.visit(ast.BoolOp(ast.And(), [ast.Compare(a, [o], [b]) for o, (a, b) in links]))

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        first, *others = node.values
        rest = ast.BoolOp(node.op, others) if len(others) > 1 else others[0]
        rest = ast.UnaryOp(ast.Not(), ast.UnaryOp(ast.Not(), rest))
        if isinstance(node.op, ast.And):
            return self.visit(ast.IfExp(first, rest, ast.Constant(False)))
        return self.visit(ast.IfExp(first, ast.Constant(True), rest))

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        arms = []
        with self._builder.if_else(self._truth(node.test)) as branches:
            for branch, arm in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    arms.append((self.visit(arm), self._builder.block))
        kind = arms[0][0].kind
        if arms[1][0].kind != kind:
            raise TypeError(f"the arms of {ast.unparse(node)} differ in type")
        merged = self._builder.phi(llvm_type(kind))
        for value, block in arms:
            merged.add_incoming(value.llvm, block)
        return Value(kind, merged)

    def visit_Call(self, node: ast.Call) -> Value:
        callee, emit = self._global(node.func), self._emit
        if callee in (np.zeros, np.empty):
            return self._new_array(node, zeroed=callee is np.zeros)
        if is_record(callee):
            return emit.record(callee, self._arguments(callee, node))
        if callee is atomic_add:
            array, index, amount = self._arguments(callee, node)
            self._check(emit.convert(index, int).llvm, "<", emit.parts(array)[1])
            return emit.atomic_add(emit.convert(array, Array(int, 1)), index, amount)
        if callee is yield_thread:
            return emit.yield_thread()
        if not inspect.isfunction(callee):
            return self._builtin(callee, node)
        pairs = zip(self._arguments(callee, node), parameters(callee).values(), strict=True)
        arguments = [emit.convert(*pair).llvm for pair in pairs]
        return Value(members(callee)["return"], emit.call(self._define(callee), arguments))

    def _arguments(self, callee: Any, node: ast.Call) -> list[Value]:
        """Return a call's arguments in the order of the parameters."""
        positional = [self.visit(argument) for argument in node.args]
        named = {str(keyword.arg): self.visit(keyword.value) for keyword in node.keywords}
        bound = inspect.signature(callee).bind(*positional, **named)
        bound.apply_defaults()
        return [v if isinstance(v, Value) else literal(v) for v in bound.arguments.values()]

    def _new_array(self, node: ast.Call, zeroed: bool) -> Value:
        lengths = self._unpack(self.visit(node.args[0]))
        shape = [self._emit.convert(length, int).llvm for length in lengths]
        dtype = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        element = {np.int64: int, np.float64: float}[self._global(dtype[0])] if dtype else float
        address = self._emit.allocate(shape, zeroed)
        return self._emit.bundle(Array(element, len(shape)), [address, *shape])

    def _builtin(self, callee: Any, node: ast.Call) -> Value:
        emit, values = self._emit, [self.visit(argument) for argument in node.args]
        if callee in (min, max) and not node.keywords:
            return emit.extreme("Lt" if callee is min else "Gt", values)
        if len(values) != 1 or node.keywords:
            return self.generic_visit(node)
        (value,) = values
        if callee is len:
            return Value(int, emit.parts(value)[1])
        if callee is int:
            return emit.truncate(value)
        if callee in (float, bool):
            return emit.convert(value, callee)
        if callee is abs and value.kind is float:
            return emit.external("llvm.fabs.f64", value)
        if callee is abs:
            return emit.extreme("Gt", [value, emit.arithmetic("Sub", literal(0), value)])
        if callee in (np.isnan, math.isnan):
            return emit.compare("NotEq", value, value)
        if callee in (np.isfinite, math.isfinite):
            return emit.compare("Lt", emit.external("llvm.fabs.f64", value), literal(math.inf))
        if callee in _EXTERNAL:
            return emit.external(_EXTERNAL[callee], value)
        return self.generic_visit(node)

    def _global(self, node: ast.expr) -> Any:
        """Return what a name such as `np.inf` means, or None if it is no global."""
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr, None)
        if isinstance(node, ast.Name) and node.id not in self._variables:
            return (vars(builtins) | self._function.__globals__)[node.id]
        return None

    def _truth(self, node: ast.expr) -> Any:
        return self._emit.convert(self.visit(node), bool).llvm

    def _integer(self, node: ast.expr) -> Any:
        return self._emit.convert(self.visit(node), int).llvm

    def _unpack(self, value: Value) -> list[Value]:
        if not isinstance(value.kind, list):
            return [value]
        return [Value(*pair) for pair in zip(value.kind, self._emit.parts(value), strict=True)]

    def _indices(self, array: Value, node: ast.expr) -> list[Value]:
        terms = node.elts if isinstance(node, ast.Tuple) else [node]
        if len(terms) > array.kind.rank or any(isinstance(term, ast.UnaryOp) for term in terms):
            raise TypeError(
                f"cannot index an array of rank {array.kind.rank} by {ast.unparse(node)}"
            )
        indices = [self._integer(term) for term in terms]
        for index, length in zip(indices, self._emit.parts(array)[1:], strict=False):
            self._check(index, "<", length)
        return [Value(int, index) for index in indices]

    def _check(self, index: Any, operator: str, limit: Any) -> None:
        if self._check_indices:  # unsigned, a negative index is vast
            self._emit.require(self._builder.icmp_unsigned(operator, index, limit), IndexError)

    def _item(self, array: Value, indices: list[Value]) -> Value:
        element = array.kind.element
        address, shape = self._emit.locate(array, indices)
        if shape:
            return self._emit.bundle(Array(element, len(shape)), [address, *shape])
        region = "field" if is_record(element) else element.__name__
        return Value(element, self._emit.load(address, element, region))
