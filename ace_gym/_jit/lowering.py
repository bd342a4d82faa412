"""From functions and their statements to a module of LLVM."""

import ast
from typing import Any

from llvmlite import ir

from ace_gym._jit.emitter import INT, POINTER, Emitter, Value, llvm_type
from ace_gym._jit.expressions import Expressions
from ace_gym._jit.imported import syntax_tree
from ace_gym._jit.kinds import Function, is_plain, is_record, members, parameters


class OutsideSubset(TypeError):
    """A function uses more of Python than can be compiled."""


def lower(entries: tuple[Function, ...], check_indices: bool) -> str:
    """Return a module in which `run_<name>(words)` calls each entry with packed arguments.

    That returns null, or the message of an error.
    """
    module = ir.Module()
    written: dict[Function, Emitter] = {}

    def define(function: Function) -> Emitter:
        if function not in written:
            arguments = [POINTER, POINTER, *map(llvm_type, parameters(function).values())]
            signature = ir.FunctionType(llvm_type(members(function)["return"]), arguments)
            name = module.get_unique_name(f"{function.__module__}.{function.__name__}")
            target = ir.Function(module, signature, name)
            target.linkage = "internal"
            emit = written[function] = Emitter(target)
            try:
                _Statements(function, emit, define, check_indices).write()
            except OutsideSubset:
                raise
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                raise OutsideSubset(f"{emit.place}: {error}") from error
        return written[function]

    for entry in entries:
        wrapper = ir.Function(module, ir.FunctionType(POINTER, [POINTER]), f"run_{entry.__name__}")
        emit, fields = Emitter(wrapper, outermost=True), parameters(entry)
        emit.call(define(entry), [emit.field(wrapper.args[0], fields, f).llvm for f in fields])
        emit.finish(emit.failure, POINTER, free=True)
    return str(module)


class _Statements(Expressions):
    """Writes one function."""

    def write(self) -> None:
        emit, kind = self._emit, members(self._function)["return"]
        self._loops: list[tuple[Any, Any]] = []  # where `continue` and `break` go
        self._result = None if kind is None else emit.slot(llvm_type(kind))
        declared = parameters(self._function).items()
        for (name, given), argument in zip(declared, emit.function.args[2:], strict=True):
            self._set(name, Value(given, argument))
        tree = syntax_tree(self._function)
        self._block(tree.body[1:] if ast.get_docstring(tree) else tree.body)
        emit.finish(self._result, llvm_type(kind), free=is_plain(kind))

    def visit_Pass(self, node: ast.Pass) -> None:
        pass

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def visit_AnnAssign(self, node: Any) -> None:
        self._assign(node.target, self.visit(node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_If(self, node: ast.If) -> None:
        with self._builder.if_else(self._truth(node.test)) as (then, otherwise):
            with then:
                self._block(node.body)
            with otherwise:
                self._block(node.orelse)

    def visit_While(self, node: ast.While) -> None:
        test, body, done = (self._builder.append_basic_block() for _ in range(3))
        self._enter(test)
        self._builder.cbranch(self._truth(node.test), body, done)
        self._builder.position_at_end(body)
        self._loop_body(node, test, done)
        self._builder.branch(test)
        self._builder.position_at_end(done)

    def visit_For(self, node: ast.For) -> None:
        builder, items = self._builder, None
        if isinstance(node.iter, ast.Call) and self._global(node.iter.func) is range:
            limits = [self._integer(argument) for argument in node.iter.args]
        else:
            items = self.visit(node.iter)
            limits = self._emit.parts(items)[1:2]
        start, stop, step, *_ = [INT(0), *limits, INT(1)] if len(limits) == 1 else [*limits, INT(1)]
        counter = self._emit.slot(INT)
        builder.store(start, counter)
        test, body, advance, done = (builder.append_basic_block() for _ in range(4))
        self._enter(test)
        index = Value(int, builder.load(counter, typ=INT))
        below, above = (builder.icmp_signed(side, index.llvm, stop) for side in "<>")
        more = builder.select(builder.icmp_signed(">", step, INT(0)), below, above)
        builder.cbranch(more, body, done)
        builder.position_at_end(body)
        self._assign(node.target, index if items is None else self._item(items, [index]))
        self._loop_body(node, advance, done)
        self._enter(advance)
        builder.store(builder.add(index.llvm, step, flags=["nsw"]), counter)
        builder.branch(test)
        builder.position_at_end(done)

    def visit_Continue(self, node: ast.Continue) -> None:
        self._builder.branch(self._loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self._builder.branch(self._loops[-1][1])

    def visit_Return(self, node: ast.Return) -> None:
        emit, kind = self._emit, members(self._function)["return"]
        if node.value is not None:
            value = self.visit(node.value)
            if isinstance(kind, list):
                pairs = zip(self._unpack(value), kind, strict=True)
                value = emit.bundle(kind, [emit.convert(*pair).llvm for pair in pairs])
            self._builder.store(emit.convert(value, kind).llvm, self._result)
        self._builder.branch(emit.exit)

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._emit.place = f"{self._emit.function.name}, line {statement.lineno}"
            self.visit(statement)
            if self._builder.block.is_terminated:  # LLVM drops what follows
                self._builder.position_at_end(self._builder.append_basic_block())

    def _loop_body(self, node: ast.For | ast.While, onward: Any, done: Any) -> None:
        if node.orelse:
            raise TypeError("cannot compile a loop's else")
        self._loops.append((onward, done))
        self._block(node.body)
        self._loops.pop()

    def _enter(self, block: Any) -> None:
        self._builder.branch(block)
        self._builder.position_at_end(block)

    def _assign(self, target: Any, value: Value) -> None:
        if isinstance(target, ast.Tuple):
            for element, part in zip(target.elts, self._unpack(value), strict=True):
                self._assign(element, part)
        elif isinstance(target, ast.Subscript):
            array = self.visit(target.value)
            address, shape = self._emit.locate(array, self._indices(array, target.slice))
            element = array.kind.element
            if shape or is_record(element):
                raise TypeError(f"{ast.unparse(target)} is not one number")
            self._emit.store(address, self._emit.convert(value, element).llvm, element.__name__)
        elif target.id != "_":
            self._set(target.id, value)

    def _set(self, name: str, value: Value) -> None:
        if name not in self._variables:
            self._variables[name] = Value(value.kind, self._emit.slot(llvm_type(value.kind)))
        kind, slot = self._variables[name]
        if kind is bool and value.kind is not bool:
            raise TypeError(f"'{name}' starts as a bool and cannot hold a number")
        self._builder.store(self._emit.convert(value, kind).llvm, slot)
