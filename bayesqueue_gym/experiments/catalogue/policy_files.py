"""Importing a user's ``FILE.py`` as ``python FILE.py`` would run it."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

from bayesqueue_gym.support.storage import content_key

_last: list[tuple[Path, set[str]]] = []
"""The folder of the last file, and the modules that were there before it."""


def import_file(path: Path) -> ModuleType:
    """The file as a fresh module, with its folder first on the import path.

    It is importable by its name, so its functions can be sent to the processes that it starts.
    """
    path = path.resolve()
    _forget_last()
    _last.append((path.parent, set(sys.modules)))
    sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()
    name_is_free = path.stem.isidentifier() and path.stem not in sys.modules
    module = ModuleType(path.stem if name_is_free else f"policy_{content_key(str(path))}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def neighbour_files() -> dict[str, Path]:
    """The last file and what it has imported from its own folder, by module name."""
    found = {}
    for folder, before in _last:
        for name in sys.modules.keys() - before:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            top = name.partition(".")[0]
            if isinstance(file, str) and top != "bayesqueue_gym":
                path = Path(file)
                if path.parent == folder or path.is_relative_to(folder / top):
                    found[name] = path
    return found


def _forget_last() -> None:
    """Undo the import of the last file and its neighbours.

    The next file may have other neighbours of the same names, or these may have been edited.
    """
    for name in neighbour_files():
        del sys.modules[name]
    for folder, _ in _last:
        if str(folder) in sys.path:
            sys.path.remove(str(folder))
    _last.clear()
