"""``compare``: several policies on the same episodes."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal, overload

import numpy as np

from bayesqueue_gym.errors import (
    InputError,
    OverloadWarning,
    SetupWarning,
    accepted,
    check_flag,
    check_integer,
    shorten,
)
from bayesqueue_gym.evaluation import task_sets
from bayesqueue_gym.evaluation.calling import owner_of
from bayesqueue_gym.evaluation.comparison_result import Comparison
from bayesqueue_gym.evaluation.long_run_table import LongRunTable
from bayesqueue_gym.evaluation.setup import Setup, own_scenario
from bayesqueue_gym.evaluation.steady_state import compare_long_runs
from bayesqueue_gym.evaluation.trial import Trial
from bayesqueue_gym.model import traffic
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value, why_no_regret
from bayesqueue_gym.solvers.optimum.bounds import Bounds, best_bounds
from bayesqueue_gym.support import limits

EPISODES = 10_000
_OF_EPISODES = ["episodes", "sharpen", "horizon"]
_OF_LONG_RUNS = ["duration", "warm_up", "waits"]
_OF_BOTH = ["on_empty", "deterministic", "threads"]
"""These are the options of ``compare``, by what it measures."""


def _when_certain(scenario: Scenario) -> str:
    best = clairvoyant_value(scenario)[0]
    shown = f"cost of {-best:.6g}" if best < 0 else f"value of {best:.6g}"
    return (
        "Nothing that matters is unknown, so the optimal regret is 0, and each regret is the "
        f"distance from the optimal {shown}."
    )


def _warn_of_overload(scenario: Scenario) -> None:
    if (load := traffic.lasting_load(scenario.well_specified.events)) > 1:
        warnings.warn(
            f"{scenario.label} is overloaded: the customers who never leave unserved bring "
            f"{load:.3g} times the work that the servers can do, so queues grow without end. These "
            "discounted figures mostly count the time before that is felt. See long_run.",
            OverloadWarning,
            stacklevel=3,
        )


def _yardstick(setup: Setup, solve: bool) -> tuple[Bounds, str]:
    """The bounds on the optimum, and a sentence on what the regrets can be held against."""
    if not solve:
        reason = "the optimum was not asked for"
    elif setup.scenario.fixes_truth:
        reason = "with a fixed truth, the Bayes-optimal policy bounds nothing"
    elif setup.horizon is not None:
        reason = "the optimum is known for the infinite horizon only"
    else:
        bounds = best_bounds(setup.scenario)
        whose = ", for one who knows the true prior," if setup.scenario.is_misspecified else ""
        if bounds.bracket == (0, 0):
            return bounds, _when_certain(setup.scenario)
        if bounds.bracket:
            lower, upper = bounds.bracket
            digits = 4 if f"{lower:.4g}" != f"{upper:.4g}" else 6
            return (
                bounds,
                f"The optimal regret{whose} is between {lower:.{digits}g} and {upper:.{digits}g}.",
            )
        how = "hindsight, at 99% confidence" if bounds.method == "hindsight" else "a relaxation"
        lead = f"This scenario is beyond the dynamic programme. By {how},"
        if bounds.value is None:
            return bounds, "Nothing bounds the optimum here, so compare the paired differences."
        if bounds.regret == 0:
            return bounds, (
                "This scenario is beyond the dynamic programme, and all that is known of the "
                "optimal regret is that it is at most the best one here."
            )
        if bounds.regret is None:
            return bounds, f"{lead} no policy is worth more than {bounds.value:.6g}."
        return bounds, f"{lead} no policy's regret is below {bounds.regret:.4g}."
    if why_no_regret(setup.scenario):
        lead = "There is no bound"
    else:
        lead = "The yardstick is the clairvoyant"
    return Bounds(), f"{lead}: {reason}."


def _common_scenario(policies: Mapping[str, Any]) -> Scenario:
    """The scenario that the policies bring, or else ``paper``."""
    brought = {own_scenario(owner_of(policy)) for policy in policies.values()}
    known = [scenario for scenario in brought if scenario is not None]
    if len(known) == 1:
        return known[0]
    warnings.warn(
        f"No scenario was given and the policies have {'different ones' if known else 'none'} of "
        "their own, so they are scored on 'paper'. Pass the scenario or the environment.",
        SetupWarning,
        stacklevel=3,
    )
    return load_scenario("paper")


def _check_options(names: list[str], long_run: bool) -> None:
    is_long = check_flag("long_run", long_run)
    usable, others = (_OF_LONG_RUNS, _OF_EPISODES) if is_long else (_OF_EPISODES, _OF_LONG_RUNS)
    for name in names:
        if name in others:
            raise InputError(
                f"{name}: it has no effect {'with' if is_long else 'without'} long_run."
            )
        if name not in (*usable, *_OF_BOTH):
            raise InputError(
                f"{name}: compare has no such option. {accepted(name, usable + _OF_BOTH)}"
            )


@overload
def compare(
    policies: Mapping[str, Any], *arguments: Any, long_run: Literal[True], **options: Any
) -> LongRunTable: ...


@overload
def compare(policies: Mapping[str, Any], *arguments: Any, **options: Any) -> Comparison: ...


def compare(  # type: ignore[misc]
    policies: Mapping[str, Any],
    scenario: Any = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    optimum: bool = True,
    sharpen: bool | None = None,
    long_run: bool = False,
    duration: float | None = None,
    **options: Any,
) -> Comparison | LongRunTable:
    """Evaluate named policies on common random numbers, and bracket the optimum.

    Given a scenario and no environment, each policy plays through its own ``env``, so models with
    different wrappers can stand in one table. ``optimum=False`` skips the bounds on the optimum,
    which can take a minute before they are cached. ``sharpen`` is on by default where there is a
    bracket. Other arguments are those of ``evaluate``, with 10,000 episodes by default.

    On a list of scenarios, a policy may be a class or a function that makes one for each. The
    result has ``by_task``.

    ``long_run=True`` compares the long run instead, with the arguments of ``long_run``. It returns
    a ``LongRunTable``.
    """
    if not isinstance(policies, Mapping) or not policies:
        raise InputError(f"policies: got {shorten(policies)}. Accepted: a dict of name to policy.")
    given = {"episodes": episodes, "sharpen": sharpen, "duration": duration} | options
    _check_options([name for name, value in given.items() if value is not None], long_run)
    options = {name: value for name, value in options.items() if value is not None}
    seed = check_integer("seed", seed, 0)
    source = task_sets.read_either(scenario)
    tasks = task_sets.read_tasks(source, list(policies.values()))
    if long_run and tasks:
        raise InputError("long_run: it takes one scenario, and not a set. Pass each task in turn.")
    source = source or tasks or _common_scenario(policies)
    if long_run:
        return compare_long_runs(policies, source, duration, seed, optimum=optimum, **options)
    episodes = EPISODES if episodes is None else episodes
    episodes = check_integer("episodes", episodes, 2, limits.EPISODES)
    if tasks is None:
        return _compare_on(policies, source, episodes, seed, optimum, sharpen, options)
    makers = {name: task_sets.maker_of(policy, tasks[0]) for name, policy in policies.items()}

    def score(task: task_sets.Source, share: int, task_seed: int) -> Comparison:
        made = {name: make(task) for name, make in makers.items()}
        return _compare_on(made, task, share, task_seed, optimum, sharpen, options)

    return _averaged(task_sets.each_task(score, tasks, episodes, seed), seed)


def _compare_on(
    policies: Mapping[str, Any],
    source: Any,
    episodes: int,
    seed: int,
    solve: bool,
    sharpen: bool | None,
    options: dict[str, Any],
) -> Comparison:
    # All trials are made first, so that a policy that does not fit fails before any long work.
    trials = [
        Trial(policy, source, str(name), comparing=True, **options)
        for name, policy in policies.items()
    ]
    _warn_of_overload(trials[0].setup.scenario)
    bounds, yardstick = _yardstick(trials[0].setup, solve)
    if sharpen is None:
        sharpen = bounds.bracket is not None
    for trial in trials:
        trial.bounds = bounds
    results = {trial.name: trial.run(episodes, seed, sharpen) for trial in trials}
    return Comparison(
        trials[0].setup.scenario, results, bounds.bracket, yardstick, bounds.regret, bounds.value
    )


def _averaged(tables: list[Comparison], seed: int) -> Comparison:
    """Return the mean over the tasks. It has a bound only if every task has one."""

    def mean(name: str) -> Any:
        bounds = [getattr(table, name) for table in tables]
        return None if None in bounds else np.mean(bounds, axis=0).tolist()

    results = {
        name: task_sets.averaged([table[name] for table in tables], seed)
        for name in tables[0].results
    }
    bracket = mean("optimum")
    yardstick = "These are means over the tasks. See by_task for what is known of each optimum."
    if bracket:
        lower, upper = bracket = tuple(bracket)
        yardstick = f"The tasks' mean optimal regret is between {lower:.5g} and {upper:.5g}."
    bounds = mean("regret_lower_bound"), mean("value_upper_bound")
    return Comparison(None, results, bracket, yardstick, *bounds, tuple(tables))
