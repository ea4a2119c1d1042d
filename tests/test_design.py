"""Methods say what they cover, and imports run as the architecture page draws them."""

import ast
import graphlib
import importlib

import gymnasium as gym
import numpy as np
import pytest

from bayesqueue_gym import (
    CustomerClass,
    Scenario,
    Scheduler,
    agents,
    clairvoyant_value,
    evaluate,
    long_run,
    value_upper_bound,
)
from bayesqueue_gym.errors import InputError, UnsupportedError
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.rates import TwoPointRate
from bayesqueue_gym.solvers.clairvoyant.tabled import TabledClairvoyant
from bayesqueue_gym.train import train
from tests.support import ROOT, code_blocks, known, queue, two_point, two_rates


class Fragile(CustomerClass):
    breakage_rate: float = 0.0


def with_new_key(*classes):
    return Scenario(discount_rate=0.5, classes=[Fragile(**c) for c in classes])


@pytest.mark.parametrize(
    "solver", [agents.WhittlePolicy, agents.LoadAwarePolicy, value_upper_bound]
)
def test_a_special_solver_refuses_a_key_that_it_has_never_seen(solver):
    solver(with_new_key(queue(1, 2, known(10))))  # The key at its default changes nothing.
    with pytest.raises(UnsupportedError, match="does not cover a scenario with `breakage_rate`"):
        solver(with_new_key(queue(1, 2, known(10), breakage_rate=1)))


def first_class(observations):
    return np.ones(len(observations), int)


METHODS = {
    "clairvoyant": clairvoyant_value,
    "regret reward": lambda source: gym.make("BayesQueue-v0", scenario=source, reward="regret"),
    "relaxation": value_upper_bound,
    "evaluate": lambda source: evaluate(first_class, source, 2),
    "long_run": lambda source: long_run(first_class, source),
    "Scheduler": lambda source: Scheduler(first_class, source),
    "train": lambda source: train(source, "unused", algo="es"),
    "PriorityPolicy": lambda source: agents.PriorityPolicy(source, [1]),
}
METHODS |= {n: getattr(agents, n) for n in agents.__all__ if n not in (*METHODS, "pretrained")}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_every_method_refuses_a_key_until_it_declares_it(method):
    with pytest.raises(InputError, match="does not cover a scenario with `breakage_rate`"):
        method(with_new_key(queue(1, 2, two_point(), breakage_rate=0.7)))


class DriftingReward(TwoPoint):
    drift: float = 0.0


class DriftingRate(TwoPointRate):
    drift: float = 0.0


@pytest.mark.parametrize(
    "customers",
    [
        queue(1, 2, DriftingReward(**two_point(), drift=0.1)),
        queue(1, DriftingRate(**two_rates(), drift=0.1), known(1)),
    ],
    ids=["reward", "rate"],
)
def test_a_new_key_of_a_prior_is_refused_too(customers):
    with pytest.raises(UnsupportedError, match="does not cover a scenario with `drift`"):
        clairvoyant_value(Scenario(discount_rate=0.5, classes=[customers]))


def imports_by_module():
    """All that each module of the package imports from it, inside its functions too."""
    found = {}
    for folder in ("bayesqueue_gym", "agents", "train"):
        for path in (ROOT / folder).rglob("*.py"):
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            imported = set()
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.ImportFrom):
                    imported |= {f"{node.module}.{alias.name}" for alias in node.names}
                elif isinstance(node, ast.Import):
                    imported |= {alias.name for alias in node.names}
            ours = {x.partition(".")[2] for x in imported if x.startswith("bayesqueue_gym.")}
            found[name.removeprefix("bayesqueue_gym.")] = ours
    return found


def drawn_order():
    """The folders in the architecture page's drawing, from the top down."""
    (drawing,) = code_blocks((ROOT / "docs" / "architecture.md").read_text("utf-8"), "text")
    return [line.split()[0].replace("/", ".") for line in drawing.splitlines()]


def upward_imports(imports, order):
    def height(name):
        return next((-j for j, room in enumerate(order) if f"{name}.".startswith(f"{room}.")), None)

    return {
        (module, imported.rpartition(".")[0])
        for module, names in imports.items()
        for imported in names
        if None not in (height(module), height(imported)) and height(imported) > height(module)
    }


def test_the_drawing_has_every_folder():
    folders = {name.rpartition(".")[0] for name in imports_by_module()} - {"", "solvers"}
    rooms = tuple(f"{room}." for room in drawn_order())
    assert [folder for folder in folders if not f"{folder}.".startswith(rooms)] == []


def test_imports_run_down_the_drawing():
    documented = {("agents.shipped", "train.learned"), ("model.state", "engine.state")}
    assert upward_imports(imports_by_module(), drawn_order()) == documented


def test_the_models_modules_import_one_another_in_no_cycle():
    imports = {k: v for k, v in imports_by_module().items() if k.startswith("model.")}
    graph = {
        k: ({x.rpartition(".")[0] for x in v} | v) & imports.keys() for k, v in imports.items()
    }
    assert "model.network" in graph["model.scenario"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_module_that_has_moved_keeps_its_old_name():
    for old, name, now in (
        ("index.policy", "WhittlePolicy", agents.WhittlePolicy),
        ("clairvoyant.tabled", "TabledClairvoyant", TabledClairvoyant),
    ):
        assert getattr(importlib.import_module(f"bayesqueue_gym.{old}"), name) is now
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("bayesqueue_gym.index.nothing")
