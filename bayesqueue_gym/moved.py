"""The modules of version 0.3, under the names that they had.

A pickle names the module of each class in it, so stored environments and models need these.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PREFIX = "bayesqueue_gym."
_NEW_NAMES = {
    "catalogue": "experiments.catalogue",
    "clairvoyant": "solvers.clairvoyant",
    "clairvoyant.decision_process": "solvers.mdp.decision_process",
    "clairvoyant.policy_iteration": "solvers.mdp.policy_iteration",
    "clairvoyant.state_index": "solvers.mdp.state_index",
    "clairvoyant.value_iteration": "solvers.mdp.value_iteration",
    "display": "support",
    "index": "solvers.whittle",
    "index.policy": "agents.whittle",
    "model.clock": "engine.clock",
    "model.constants": "engine.constants",
    "model.dynamics": "engine.dynamics",
    "model.elementary": "compiling.elementary",
    "model.families.dispatch": "engine.dispatch",
    "model.learning": "engine.learning",
    "model.observing": "engine.observing",
    "model.starting": "engine.starting",
    "model.streams": "model.random_numbers",
    "numerics": "support",
    "optimum": "solvers.optimum",
    "optimum.policy": "agents.optimum",
    "rollout.episodes": "engine.episodes",
    "studies": "experiments.studies",
    "sweeps": "experiments.sweeps",
    "system": "support",
}
"""A package's modules moved with it, unless they are listed themselves."""


def _new_name(name: str) -> str | None:
    """Return the present name of a module, or None if it has not moved."""
    if not name.startswith(_PREFIX):
        return None
    parts = name.removeprefix(_PREFIX).split(".")
    for count in range(len(parts), 0, -1):
        if moved := _NEW_NAMES.get(".".join(parts[:count])):
            return ".".join([_PREFIX + moved, *parts[count:]])
    return None


class _Forwarder(MetaPathFinder, Loader):
    """Imports an old name as an empty module, which looks its attributes up in the new one."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        new_name = _new_name(name)
        if new_name is None or (found := find_spec(new_name)) is None:
            return None
        is_package = found.submodule_search_locations is not None
        return ModuleSpec(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        new_module = importlib.import_module(str(_new_name(module.__name__)))
        vars(module)["__getattr__"] = lambda name: getattr(new_module, name)


def keep_old_names() -> None:
    """Let the old names be imported."""
    # The finder goes first, or a leftover folder of caches would be imported under an old name.
    sys.meta_path.insert(0, _Forwarder())
