"""Hashes of the source that a module depends on, under which its costly results are cached.

A hash, or *digest*, covers the module and all that it imports from this package, directly or not.
So an edit to a plot or a command discards no compiled kernel. Only an unindented ``from
bayesqueue_gym... import`` counts as an import, so one inside a function is not followed.

Compiled code is cached under ``source_digest``, and solvers' results under ``code_digest``.
"""

import ast
import functools
import hashlib
import re
from pathlib import Path

from bayesqueue_gym.support.folders import source_folders
from bayesqueue_gym.support.storage import load_cached, store_cached

_IMPORT = re.compile(rb"^from (bayesqueue_gym[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
"""The first group is the module, and the second is the names, in brackets or on one line."""
_DIGEST_LENGTH = 16
"""A digest is this many hexadecimal digits of a SHA-256 hash."""


def _paths_by_module() -> dict[str, Path]:
    paths = {}
    for package, folder in source_folders().items():
        for path in folder.rglob("*.py"):
            module = ".".join([package, *path.relative_to(folder).with_suffix("").parts])
            paths[module.removesuffix(".__init__")] = path
    del paths["bayesqueue_gym"]  # It holds only the version and the list of public names.
    return paths


_PATHS = _paths_by_module()
_SOURCES = {name: path.read_bytes() for name, path in _PATHS.items()}
"""This holds each module's source as it was when the package was imported."""


@functools.cache
def _imports(module: str) -> list[str]:
    """Return the modules of this package that a module imports directly."""
    candidates = []
    for origin, names in _IMPORT.findall(_SOURCES[module]):
        candidates.append(origin)
        # An imported name may itself be a module, as in ``from package import module``.
        candidates += [origin + b"." + name for name in re.findall(rb"\w+", names)]
    return [name for name in map(bytes.decode, candidates) if name in _SOURCES]


def _dependencies(modules: tuple[str, ...]) -> list[str]:
    """Return these modules and all that they import, directly or not, within this package."""
    seen = set()
    unseen = {name for name in modules if name in _SOURCES}
    while unseen:
        module = unseen.pop()
        seen.add(module)
        unseen |= set(_imports(module)) - seen
    return sorted(seen)


@functools.cache
def source_digest(*modules: str) -> str:
    """Return a digest of every byte of these modules and of their dependencies."""
    sources = b"".join(_SOURCES[name] for name in _dependencies(modules))
    return hashlib.sha256(sources).hexdigest()[:_DIGEST_LENGTH]


@functools.cache
def code_digest(module: str) -> str:
    """Return a digest like ``source_digest``, but blind to comments, docstrings and layout.

    Parsing all the files takes a moment, so the result is cached under their ``source_digest``.
    """
    key = f"code-{source_digest(module)}"
    if stored := load_cached(key):
        return str(stored["digest"])
    code = "".join(_bare_code(_SOURCES[name]) for name in _dependencies((module,)))
    digest = hashlib.sha256(code.encode()).hexdigest()[:_DIGEST_LENGTH]
    store_cached(key, {"digest": digest})
    return digest


@functools.cache
def _bare_code(source: bytes) -> str:
    return ast.unparse(_WithoutDocstrings().visit(ast.parse(source)))


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


def was_edited(*modules: str) -> bool:
    """Tell whether a file of these modules or their dependencies has changed since it was read.

    If so, the code in this process may be of another version than its digest says.
    """
    try:
        return any(_PATHS[name].read_bytes() != _SOURCES[name] for name in _dependencies(modules))
    except OSError:  # A file is gone, as after a change of branch.
        return True


def is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == "bayesqueue_gym"
