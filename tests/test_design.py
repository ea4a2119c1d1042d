"""One table of events, and solvers that say what they cover."""

import ast
import dataclasses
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
from bayesqueue_gym.evaluation import trial
from bayesqueue_gym.live import scheduler
from bayesqueue_gym.model import events
from bayesqueue_gym.model.events import IN_SERVICE, Event, Group
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.model.rates import TwoPointRate
from bayesqueue_gym.solvers.clairvoyant.tabled import TabledClairvoyant
from bayesqueue_gym.solvers.optimum.general_policy import GeneralPolicy
from bayesqueue_gym.train import train
from tests.support import ROOT, code_blocks, known, queue, two_point, two_rates, within


class Fragile(CustomerClass):
    breakage_rate: float = 0.0


def breakages(network):
    """A new kind of event: a customer in service leaves unpaid, at a cost of 3."""
    for a, activity in enumerate(network.activities):
        rate = getattr(activity.customers, "breakage_rate", 0)
        yield Group(rate, [Event("breakage", rate, IN_SERVICE, a, a, frees=a, cost=3.0)])


def with_new_key(*classes, **more):
    return Scenario(discount_rate=0.5, classes=[Fragile(**c) for c in classes], **more)


READERS_OF_THE_TABLE = [
    (TabledClairvoyant, "coverage"),
    (GeneralPolicy, "coverage"),
    (agents.ExactDPPolicy, "coverage"),
    (agents.EpsilonGreedyPolicy, "coverage"),
    (agents.PriorityPolicy, "coverage"),
    (agents.RandomPolicy, "coverage"),
    (trial, "SCORING"),
    (scheduler, "COVERAGE"),
]


@pytest.fixture
def fragile(monkeypatch):
    """The new event has its row, and the methods that read the table declare its key."""
    monkeypatch.setattr(events, "KINDS", [*events.KINDS, breakages])
    for method, name in READERS_OF_THE_TABLE:
        before = getattr(method, name)
        declared = dataclasses.replace(before, features=before.features | {"breakage_rate"})
        monkeypatch.setattr(method, name, declared)
    return with_new_key


def test_a_new_kind_of_event_needs_only_a_key_a_row_and_a_declaration(fragile):
    # One customer, who pays 10 at the rate 2 or costs 3 at the rate 1: (20 − 3) / (0.5 + 2 + 1).
    source = fragile(queue(0, 2, known(10), breakage_rate=1, initial_queue=1))
    assert (source.step_rate, source.has_plain_queues) == (3, False)
    assert clairvoyant_value(source)[0] == pytest.approx(17 / 3.5)
    result = evaluate(agents.PriorityPolicy(source, [1]), episodes=20_000)
    assert result.value == pytest.approx(17 / 3.5)
    assert within(result.discounted_return, result.discounted_return_se, 17 / 3.5)
    env = gym.make("BayesQueue-v0", scenario=source, reward="expected")
    env.reset(seed=0)
    assert env.step(1)[1] == pytest.approx(17 / 3)

    # An M/M/1 queue that empties at the rate 3, of which a third is lost.
    source = fragile(queue(1, 2, known(10), breakage_rate=1))
    result = long_run(agents.RandomPolicy(source), duration=1e5)
    assert within(result.mean_present, result.mean_present_se, 0.5)
    assert within(result.lost_share, result.lost_share_se, 1 / 3)
    assert within(result.reward_rate, result.reward_rate_se, 17 / 3)


@pytest.mark.slow
def test_the_bracket_and_its_control_variate_follow_the_new_event(fragile):
    unknown = queue(1, 3, two_point(20, 2, 0.8, 0.2), breakage_rate=1, capacity=3)
    source = fragile(queue(1, 2, known(13), capacity=3), unknown)
    lower, upper = agents.ExactDPPolicy(source).regret_bounds
    policy = agents.EpsilonGreedyPolicy(source, 0.2)
    plain, sharp = (evaluate(policy, episodes=40_000, sharpen=flag) for flag in (False, True))
    assert 0 < lower <= upper < sharp.regret
    assert within(sharp.regret, np.hypot(sharp.regret_se, plain.regret_se), plain.regret)
    assert within(plain.discounted_return, plain.discounted_return_se, sharp.value)
    live = Scheduler(policy)
    live.arrive("class 2")
    live._apply(source.events.events[-1], "break")
    assert live.waiting == {"class 1": 0, "class 2": 0}


@pytest.mark.parametrize(
    "solver", [agents.WhittlePolicy, agents.LoadAwarePolicy, value_upper_bound]
)
def test_a_special_solver_refuses_a_key_that_it_has_never_seen(fragile, solver):
    solver(fragile(queue(1, 2, known(10))))  # The key at its default changes nothing.
    with pytest.raises(UnsupportedError, match="does not cover a scenario with `breakage_rate`"):
        solver(fragile(queue(1, 2, known(10), breakage_rate=1)))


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
