"""A copy of bms_core in which every integer operation is checked against what a 32-bit board can do.

`load("model")` imports bms_core.model, rewritten so that `Unsafe` is raised by
- a result outside 32 bits in viper code, or outside 31 bits elsewhere, where it would be put on the heap;
- a viper argument or result outside 31 bits, or a viper literal of 2**30 or more;
- a divisor that is not positive, or a shift outside 0 to 31;
- a negative index, or a negative value loaded through a pointer, which ARM and x64 read differently.
"""

import ast
import importlib
import operator
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path

import bms_core

PACKAGE = "checked_core"
SMALL = 1 << 30
WORD = 1 << 31
SIGNED_POINTERS = {"inputs"}  # the one array whose loads are sign-extended by hand


class Unsafe(AssertionError):
    pass


def _within(value, bound):
    if type(value) is int and not -bound <= value < bound:
        raise Unsafe(f"{value} does not fit {bound.bit_length()} bits")
    return value


def _divide(operation, left, right):
    if type(left) is int and type(right) is int and (right <= 0 or abs(left) + right >= WORD):
        raise Unsafe(f"division of {left} by {right}")
    return operation(left, right)


def _shift_count(count):
    if not 0 <= count <= 31:
        raise Unsafe(f"a shift by {count}")
    return count


def _index(index):
    if index < 0:
        raise Unsafe(f"index {index}")
    return index


def _loaded(value):
    if type(value) is int and value < 0:
        raise Unsafe(f"{value} loaded through a pointer")
    return value


HELPERS = {
    "check_within": _within,
    "check_divide": _divide,
    "check_shift": _shift_count,
    "check_index": _index,
    "check_loaded": _loaded,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
}


def _call(name, *args):
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


class _Instrument(ast.NodeTransformer):
    viper = False

    def visit_FunctionDef(self, node):
        self.viper = any(ast.unparse(decorator) == "micropython.viper" for decorator in node.decorator_list)
        node.body = [self.visit(statement) for statement in node.body]
        if self.viper:
            for argument in node.args.args:
                check = _call("check_within", ast.Name(argument.arg, ast.Load()), ast.Constant(SMALL))
                node.body.insert(0, ast.Expr(check))
        self.viper = False
        return node

    def visit_BinOp(self, node):
        self.generic_visit(node)
        result = node
        if isinstance(node.op, ast.FloorDiv | ast.Mod):
            result = _call("check_divide", ast.Name(type(node.op).__name__, ast.Load()), node.left, node.right)
        elif isinstance(node.op, ast.LShift | ast.RShift):
            node.right = _call("check_shift", node.right)
        return ast.copy_location(_call("check_within", result, ast.Constant(WORD if self.viper else SMALL)), node)

    def visit_AugAssign(self, node):
        current = ast.parse(ast.unparse(node.target), mode="eval").body
        for part in ast.walk(current):
            ast.copy_location(part, node)
        value = ast.copy_location(ast.BinOp(current, node.op, node.value), node)
        return self.visit(ast.copy_location(ast.Assign([node.target], value), node))

    def visit_Subscript(self, node):
        self.generic_visit(node)
        if not self.viper:
            return node
        node.slice = _call("check_index", node.slice)
        if isinstance(node.ctx, ast.Load) and ast.unparse(node.value) not in SIGNED_POINTERS:
            return ast.copy_location(_call("check_loaded", node), node)
        return node

    def visit_Return(self, node):
        self.generic_visit(node)
        if self.viper and node.value:
            node.value = _call("check_within", node.value, ast.Constant(SMALL))
        return node

    def visit_Constant(self, node):
        if self.viper:
            _within(node.value, SMALL)
        return node


def instrument(source, filename, namespace):
    tree = ast.fix_missing_locations(_Instrument().visit(ast.parse(source)))
    namespace.update(HELPERS)
    exec(compile(tree, filename, "exec"), namespace)


class _Finder:
    def find_spec(self, name, path, target=None):
        first, *parts = name.split(".")
        if first != PACKAGE:
            return None
        place = Path(bms_core.__file__).parent.joinpath(*parts)
        source = place / "__init__.py" if place.is_dir() else place.with_suffix(".py")
        return ModuleSpec(name, self, origin=str(source), is_package=place.is_dir()) if source.exists() else None

    def create_module(self, spec):
        return None

    def exec_module(self, module):
        origin = module.__spec__.origin
        instrument(Path(origin).read_text().replace("bms_core", PACKAGE), origin, vars(module))


sys.meta_path.insert(0, _Finder())


def load(name):
    return importlib.import_module(f"{PACKAGE}.{name}")


def checked_bms(config):
    module = config["estimator"]["module"].replace("bms_core", PACKAGE)
    return load("bms").Bms({**config, "estimator": {**config["estimator"], "module": module}})
