"""Hashes of the source that a module depends on, under which its costly results are cached.

They cover the module and all that it imports from this package, directly or not. So an edit to a
plot or a command discards no kernel.
"""

import functools
import hashlib
import re
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from (bayesqueue_gym[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def _module_name(path: Path) -> str:
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


_PATHS = {_module_name(path): path for path in PACKAGE.glob("*/**/*.py")}
_SOURCES = {name: path.read_bytes() for name, path in _PATHS.items()}
"""As they were when the package was imported."""


@functools.cache
def _imports(module: str) -> list[str]:
    found = []
    for source, names in _IMPORT.findall(_SOURCES[module]):
        found += [source, *(source + b"." + name for name in re.findall(rb"\w+", names))]
    return [name for name in map(bytes.decode, found) if name in _SOURCES]


def _dependencies(modules: tuple[str, ...]) -> list[str]:
    seen, unseen = set(), {name for name in modules if name in _SOURCES}
    while unseen:
        seen.add(module := unseen.pop())
        unseen |= set(_imports(module)) - seen
    return sorted(seen)


@functools.cache
def source_digest(*modules: str) -> str:
    return hashlib.sha256(b"".join(map(_SOURCES.__getitem__, _dependencies(modules)))).hexdigest()[
        :16
    ]


def was_edited(*modules: str) -> bool:
    """Whether the code in this process may be of another version than its digest says."""
    return any(_PATHS[name].read_bytes() != _SOURCES[name] for name in _dependencies(modules))


def is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == "bayesqueue_gym"
