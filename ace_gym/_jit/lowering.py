"""From a function's syntax tree to LLVM."""

import ast
import builtins
import inspect
import textwrap
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir

from ace_gym._jit.emitter import INT, POINTER, Emitter, Value, literal, llvm_type
from ace_gym._jit.kinds import Array, members, parameters

Function = Callable[..., Any]


def lower(entries: tuple[Function, ...]) -> str:
    """Return a module in which `run_<name>(words)` calls each entry with packed arguments."""
    module = ir.Module()
    for entry in entries:
        signature = ir.FunctionType(ir.VoidType(), [POINTER])
        wrapper = ir.Function(module, signature, f"run_{entry.__name__}")
        emit, fields = Emitter(wrapper), parameters(entry)
        arguments = [emit.field(wrapper.args[0], fields, name).llvm for name in fields]
        emit.arena = _slot(emit.builder, POINTER)
        emit.builder.store(POINTER(None), emit.arena)
        emit.builder.call(_defined(module, entry), [emit.arena, *arguments])
        emit.free_arena()
        emit.builder.ret_void()
    return str(module)


def _defined(module: Any, function: Function) -> Any:
    name = f"{function.__module__}.{function.__name__}"
    if name not in module.globals:
        arguments = [POINTER, *map(llvm_type, parameters(function).values())]
        signature = ir.FunctionType(llvm_type(members(function)["return"]), arguments)
        target = ir.Function(module, signature, name)
        target.linkage = "internal"
        _Lowering(function, target).run()
    return module.globals[name]


def _slot(builder: Any, llvm: Any) -> Any:
    slot = builder.alloca(llvm)
    slot.type = POINTER
    return slot


class _Lowering(ast.NodeVisitor):
    def __init__(self, function: Function, target: Any) -> None:
        self._function, self._target = function, target
        self._emit = Emitter(target)
        self._builder = self._emit.builder
        self._prologue = ir.IRBuilder(self._builder.block)
        self._builder.position_at_end(target.append_basic_block())
        self._variables: dict[str, Value] = {}
        self._loops: list[tuple[Any, Any]] = []  # where `continue` and `break` go

    def run(self) -> None:
        declared = parameters(self._function).items()
        for (name, kind), argument in zip(declared, self._target.args[1:], strict=True):
            self._set(name, Value(kind, argument))
        tree: Any = ast.parse(textwrap.dedent(inspect.getsource(self._function))).body[0]
        self._block(tree.body[1:] if ast.get_docstring(tree) else tree.body)
        if members(self._function)["return"] is None:
            self._builder.ret_void()
        else:
            self._builder.unreachable()
        self._prologue.branch(self._target.blocks[1])

    def generic_visit(self, node: ast.AST) -> None:
        raise TypeError(f"{self._function.__name__}: cannot compile {ast.unparse(node)}")

    # Statements

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        (target,) = node.targets
        self._assign(target, self.visit(node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_If(self, node: ast.If) -> None:
        with self._builder.if_else(self._truth(node.test)) as (then, otherwise):
            with then:
                self._block(node.body)
            with otherwise:
                self._block(node.orelse)

    def visit_For(self, node: ast.For) -> None:
        builder, items = self._builder, None
        if isinstance(node.iter, ast.Call) and self._global(node.iter.func) is range:
            limits = [self._emit.convert(self.visit(arg), int).llvm for arg in node.iter.args]
        else:
            items = self.visit(node.iter)
            limits = self._emit.parts(items)[1:]
        start, stop, step, *_ = [INT(0), *limits, INT(1)] if len(limits) == 1 else [*limits, INT(1)]
        counter = _slot(self._prologue, INT)
        builder.store(start, counter)
        test, body, advance, done = (builder.append_basic_block() for _ in range(4))
        self._enter(test)
        index = Value(int, builder.load(counter, typ=INT))
        builder.cbranch(builder.icmp_signed("<", index.llvm, stop), body, done)
        builder.position_at_end(body)
        self._assign(node.target, index if items is None else self._item(items, [index]))
        self._loops.append((advance, done))
        self._block(node.body)
        self._loops.pop()
        self._enter(advance)
        builder.store(builder.add(index.llvm, step, flags=["nsw"]), counter)
        builder.branch(test)
        builder.position_at_end(done)

    def visit_Continue(self, node: ast.Continue) -> None:
        self._builder.branch(self._loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self._builder.branch(self._loops[-1][1])

    def visit_Return(self, node: ast.Return) -> None:
        kind = members(self._function)["return"]
        if node.value is None:
            self._builder.ret_void()
        elif isinstance(kind, list):
            pairs = zip(self._unpack(self.visit(node.value)), kind, strict=True)
            parts = [self._emit.convert(*pair).llvm for pair in pairs]
            self._builder.ret(self._emit.bundle(kind, parts).llvm)
        else:
            self._builder.ret(self._emit.convert(self.visit(node.value), kind).llvm)

    # Expressions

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
            return self._item(owner, self._unpack(self.visit(node.slice)))
        start = self.visit(node.slice.lower) if node.slice.lower else literal(0)
        stop = self.visit(node.slice.upper).llvm if node.slice.upper else self._emit.parts(owner)[1]
        address, shape = self._emit.locate(owner, [start])
        return self._emit.bundle(owner.kind, [address, self._builder.sub(stop, start.llvm), *shape])

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        operands = self.visit(node.left), self.visit(node.right)
        return self._emit.arithmetic(type(node.op).__name__, *operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        if isinstance(node.op, ast.Not):
            return Value(bool, self._builder.not_(self._truth(node.operand)))
        kind, operand = self.visit(node.operand)
        return Value(kind, (self._builder.fneg if kind is float else self._builder.neg)(operand))

    def visit_Compare(self, node: ast.Compare) -> Value:
        (operator,), (right,) = node.ops, node.comparators
        return self._emit.compare(type(operator).__name__, self.visit(node.left), self.visit(right))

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
            shape = [length.llvm for length in self._unpack(self.visit(node.args[0]))]
            element = int if node.args[1:] and self._global(node.args[1]) is np.int64 else float
            address = emit.allocate(reduce(self._builder.mul, shape), callee is np.zeros)
            return emit.bundle(Array(element, len(shape)), [address, *shape])
        values = [self.visit(argument) for argument in node.args]
        if callee is len:
            return Value(int, emit.parts(values[0])[1])
        if callee in (min, max):
            return emit.extreme("Lt" if callee is min else "Gt", values)
        if callee in (abs, np.sqrt):
            return emit.intrinsic("fabs" if callee is abs else "sqrt", values[0])
        if inspect.isclass(callee):
            return emit.record(callee, values)
        pairs = zip(values, parameters(callee).values(), strict=True)
        arguments = [emit.arena, *(emit.convert(*pair).llvm for pair in pairs)]
        result = self._builder.call(_defined(emit.module, callee), arguments)
        return Value(members(callee)["return"], result)

    def _global(self, node: ast.expr) -> Any:
        """Return what a name such as `np.inf` means, or None if it is no global."""
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr, None)
        if isinstance(node, ast.Name) and node.id not in self._variables:
            return (vars(builtins) | self._function.__globals__)[node.id]
        return None

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)
            if self._builder.block.is_terminated:  # LLVM drops what follows
                self._builder.position_at_end(self._builder.append_basic_block())

    def _enter(self, block: Any) -> None:
        self._builder.branch(block)
        self._builder.position_at_end(block)

    def _truth(self, node: ast.expr) -> Any:
        return self._emit.convert(self.visit(node), bool).llvm

    def _unpack(self, value: Value) -> list[Value]:
        if not isinstance(value.kind, list):
            return [value]
        return [Value(*pair) for pair in zip(value.kind, self._emit.parts(value), strict=True)]

    def _item(self, array: Value, indices: list[Value]) -> Value:
        element = array.kind.element
        address, shape = self._emit.locate(array, indices)
        if shape:
            return self._emit.bundle(Array(element, len(shape)), [address, *shape])
        return Value(element, self._emit.load(address, element, element.__name__))

    def _assign(self, target: Any, value: Value) -> None:
        if isinstance(target, ast.Tuple):
            for element, part in zip(target.elts, self._unpack(value), strict=True):
                self._assign(element, part)
        elif isinstance(target, ast.Subscript):
            array = self.visit(target.value)
            address, shape = self._emit.locate(array, self._unpack(self.visit(target.slice)))
            if shape:
                raise TypeError(f"{ast.unparse(target)} is more than one entry")
            element = array.kind.element
            self._emit.store(address, self._emit.convert(value, element).llvm, element.__name__)
        elif target.id != "_":
            self._set(target.id, value)

    def _set(self, name: str, value: Value) -> None:
        if name not in self._variables:
            self._variables[name] = Value(value.kind, _slot(self._prologue, llvm_type(value.kind)))
        kind, slot = self._variables[name]
        if kind is bool and value.kind is not bool:
            raise TypeError(f"'{name}' starts as a bool and cannot hold a number")
        self._builder.store(self._emit.convert(value, kind).llvm, slot)
