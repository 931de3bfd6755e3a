"""Derives a kernel's cache key from the syntax trees of the statements that shape its code.

Those are the kernel's definition, the definition of every global name that it uses however indirectly, and the
compiler. Comments, docstrings, layout and the annotations of functions do not count, nor does code that the kernel
never uses. The signature, the instruction set and the platform are added to the key in `store.py`.

The analysis errs toward including a statement. It relies on one rule: only a module's own top level changes the
globals that kernels read.
"""

import ast
import functools
import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

# All of these modules counts for every kernel, as does what they use from other modules.
COMPILER = tuple(
    f"navindex.kernels.compiler.{name}" for name in ("backend", "entry", "frontend", "numba_internals", "references")
)
# These decorators say when a function is compiled and what may stand in for it. They leave its code alone.
_KERNEL_DECORATORS = ("kernel", "kernel_for")
_KERNEL = ast.Constant("kernel")  # Takes their place in a tree.
_ALL = "*"  # In place of a name: the whole module.
_SCOPES = (ast.FunctionDef, ast.ClassDef, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)

_Name = tuple[str, ...]  # A global name, and the attributes that are taken of it: ("loader", "DATA").


class _Statement(NamedTuple):
    """A statement at the top level of a module."""

    tree: str
    defines: frozenset[str]  # The names whose value it may set or change. Empty if that could be any.
    uses: frozenset[_Name] = frozenset()
    origin: tuple[str, str] | None = None  # Of a name that is imported from navindex: the module and the name there.
    is_kernel: bool = False
    is_traceable: bool = True  # False if it imports from navindex in a way that `sources.py` does not follow.


class _UntraceableError(Exception):
    """A kernel uses source that was not recorded."""


def derive_keys(module: str, texts: dict[str, bytes]) -> dict[str, str]:
    """The keys of the kernels in `module`, by name. `texts` has the source of it and of the modules that it needs."""
    keys = {}
    for name in (name for each in _statements(texts.get(module, b"")) if each.is_kernel for name in each.defines):
        try:
            used = _used_by([(module, (name,)), *((part, (_ALL,)) for part in COMPILER)], texts)
        except _UntraceableError:
            continue
        trees = [(owner, _statements(texts[owner])[position].tree) for owner, position in sorted(used)]
        keys[name] = hashlib.sha256(repr(trees).encode()).hexdigest()
    return keys


def _used_by(waiting: list[tuple[str, _Name]], texts: dict[str, bytes]) -> set[tuple[str, int]]:
    """The module and position of each statement that the `waiting` names depend on."""
    used = set()
    seen = set()
    while waiting:
        if (wanted := waiting.pop()) in seen:
            continue
        seen.add(wanted)
        module, (name, *attributes) = wanted
        if module not in texts:
            raise _UntraceableError
        for position, statement in enumerate(_statements(texts[module])):
            if name != _ALL and statement.defines and name not in statement.defines:
                continue
            if not statement.is_traceable:
                raise _UntraceableError
            if statement.origin and name == _ALL and module in COMPILER:
                continue  # The statements that use the import say which of its attributes matter.
            if statement.origin and (submodule := ".".join(statement.origin)) in texts:
                waiting.append((submodule, tuple(attributes) or (_ALL,)))
            elif statement.origin:
                waiting.append((statement.origin[0], (statement.origin[1], *attributes)))
            if (module, position) not in used:
                used.add((module, position))
                waiting += [(module, use) for use in statement.uses]
    return used


@functools.cache
def _statements(text: bytes) -> list[_Statement]:
    body = _Simplify().visit(ast.parse(text)).body
    variables = {name for node in body if isinstance(node, ast.Assign | ast.AnnAssign) for name in _bound_in(node)}
    statements = []
    for node in body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            statements += [_import(node, alias) for alias in node.names]
            continue
        uses = frozenset(_names_in(node))
        inner = list(ast.walk(node))
        defines = {name for part in inner if isinstance(part, ast.Global) for name in part.names}
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defines.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign) and not any(map(_changes_an_object, inner)):
            defines |= _bound_in(node)
            if any(isinstance(part, ast.Call) for part in inner):  # `rest = fill(TABLE)` may change TABLE.
                defines |= variables & {name for name, *_ in uses}
        else:
            defines = set()
        is_kernel = isinstance(node, ast.FunctionDef) and _KERNEL in node.decorator_list
        # An import that is guarded by TYPE_CHECKING never runs.
        if not (isinstance(node, ast.If) and getattr(node.test, "id", None) == "TYPE_CHECKING" and not node.orelse):
            is_traceable = not any(map(_imports_navindex, inner))
            statements.append(_Statement(_dump(node), frozenset(defines), uses, None, is_kernel, is_traceable))
    return statements


def _import(node: ast.Import | ast.ImportFrom, alias: ast.alias) -> _Statement:
    module = getattr(node, "module", None) or ""
    tree = f"import {module} {alias.name} {alias.asname}"
    defines = frozenset(() if alias.name == "*" else [alias.asname or alias.name.partition(".")[0]])
    if not _imports_navindex(node):
        return _Statement(tree, defines)
    return _Statement(tree, defines, origin=(module, alias.name), is_traceable=module.startswith("navindex"))


def _imports_navindex(node: ast.AST) -> bool:
    if isinstance(node, ast.ImportFrom):
        return node.level > 0 or (node.module or "").partition(".")[0] == "navindex"
    return isinstance(node, ast.Import) and any(alias.name.partition(".")[0] == "navindex" for alias in node.names)


def _changes_an_object(node: ast.AST) -> bool:
    return isinstance(node, ast.Subscript | ast.Attribute) and not isinstance(node.ctx, ast.Load)


def _is_kernel_decorator(node: ast.expr) -> bool:
    return getattr(node.func if isinstance(node, ast.Call) else node, "id", None) in _KERNEL_DECORATORS


class _Simplify(ast.NodeTransformer):
    """Removes what cannot affect a kernel's code. Annotations act only through the signature."""

    def visit_Expr(self, node: ast.Expr) -> Any:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_arg(self, node: ast.arg) -> Any:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        node.returns = None
        node.decorator_list = [_KERNEL if _is_kernel_decorator(each) else each for each in node.decorator_list]
        return self.generic_visit(node)


def _bound_in(node: ast.AST) -> set[str]:
    """The variables that are assigned in the scope that `node` is in."""
    if isinstance(node, ast.Name):
        return {node.id} if isinstance(node.ctx, ast.Store) else set()
    return set() if isinstance(node, _SCOPES) else set().union(*map(_bound_in, ast.iter_child_nodes(node)))


def _names_in(node: ast.AST) -> Iterator[_Name]:
    """The global names that `node` reads. It may include some local ones."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        yield node.value.id, node.attr
    elif isinstance(node, ast.Name):
        yield (node.id,)
    elif isinstance(node, ast.FunctionDef) and not any(isinstance(part, ast.Global) for part in ast.walk(node)):
        local = {argument.arg for argument in node.args.args}.union(*map(_bound_in, node.body))
        yield from _names_in_all([node.args, *node.decorator_list])
        yield from (name for name in _names_in_all(node.body) if name[0] not in local)
    else:
        yield from _names_in_all(ast.iter_child_nodes(node))


def _names_in_all(nodes: Iterable[ast.AST]) -> Iterator[_Name]:
    for node in nodes:
        yield from _names_in(node)


def _dump(node: Any) -> str:
    """Like `ast.dump`, but the same in every version of Python: the versions differ in their empty fields."""
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        return f"f{_dump([part for part in node.values if getattr(part, 'value', None) != ''])}"
    if isinstance(node, ast.AST):
        fields = (f"{name}={_dump(value)}" for name, value in sorted(ast.iter_fields(node)) if value not in (None, []))
        return f"{type(node).__name__}({','.join(fields)})"
    return f"[{','.join(map(_dump, node))}]" if isinstance(node, list) else ascii(node)
