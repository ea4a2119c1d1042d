"""Scoring on a set of tasks: each task is scored alone, and the results are averaged.

Every task counts alike, and gets an equal share of the episodes.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.calling import owner_of
from bayesqueue_gym.evaluation.result import Evaluation
from bayesqueue_gym.evaluation.setup import own_stack, read_source, scenario_of
from bayesqueue_gym.evaluation.wrapped.stack import Stack
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import load_tasks
from bayesqueue_gym.support import progress
from bayesqueue_gym.support.intervals import standard_error

Result = TypeVar("Result")
Source = Stack | Scenario
_MEANS = ("regret", "value", "discounted_return", "clairvoyant_value", "masked_share")


def read_tasks(source: Any, policies: Sequence[Any]) -> list[Source] | None:
    """Return what each task is scored on, or None if there is only a single scenario.

    With no ``source``, the set is the one that all the policies were trained on, if there is one.
    """
    if source is None:
        brought = {_own_tasks(owner_of(policy)) for policy in policies} - {()}
        source = brought.pop() if len(brought) == 1 else None
    if isinstance(source, list | tuple):
        return [*load_tasks(source)]
    if isinstance(source, Stack) and len(source.scenarios) > 1:
        return [dataclasses.replace(source, task=task) for task in source.tasks]
    return None


def _own_tasks(policy: Any) -> tuple[Scenario, ...]:
    if stack := own_stack(policy, needed=False):
        return stack.tasks if len(stack.scenarios) > 1 else ()
    return tuple(getattr(policy, "tasks", ()))


def read_either(source: Any) -> Any:
    """Read what the user passed as ``scenario``, but leave a list as it is."""
    return source if isinstance(source, list | tuple) else read_source(source)


def maker_of(policy: Any, first: Source) -> Callable[[Source], Any]:
    """Return what gives each task's policy, given a policy or a callable that makes one.

    A plain function may be either. It makes policies if it gives one for the first scenario.
    """
    if not isinstance(policy, type):
        if hasattr(owner_of(policy), "predict") or not callable(policy):
            return lambda _: policy
        try:
            made = policy(scenario_of(first))
        except (TypeError, AttributeError, IndexError):  # It took the scenario for observations.
            made = None
        if not (hasattr(made, "predict") or callable(made)):
            return lambda _: policy
    return lambda source: policy(scenario_of(source))


def each_task(
    score: Callable[[Source, int, int], Result],
    sources: Sequence[Source],
    episodes: int,
    seed: int,
) -> list[Result]:
    """Call ``score`` with each task, its share of the episodes, and a seed of its own.

    A warning that several tasks give is passed on once.
    """
    share = max(math.ceil(episodes / len(sources)), 2)
    seeds = np.random.SeedSequence(seed).generate_state(len(sources), np.uint64).tolist()
    results = []
    warned: dict[tuple[type[Warning], str], list[int]] = {}
    with progress.task(f"Scoring {len(sources):,} tasks", len(sources)) as advance:
        for number, (source, task_seed) in enumerate(zip(sources, seeds, strict=True)):
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    results.append(score(source, share, task_seed))
                except InputError as error:
                    raise type(error)(f"task {number}: {error}") from None
            for warning in caught or ():
                text = str(warning.message).replace(scenario_of(source).label, "the task")
                warned.setdefault((warning.category, text), []).append(number)
            advance(1)
    for (category, text), (first, *others) in warned.items():
        more = f" and {len(others):,} more" if others else ""
        warnings.warn(f"Task {first}{more}: {text}", category, stacklevel=3)
    return results


def averaged(results: Sequence[Evaluation], seed: int) -> Evaluation:
    """Return the mean over the tasks. Its errors count the episodes' luck, and not the tasks'."""
    count = len(results)

    def mean(name: str) -> Any:
        return float(np.mean([getattr(result, name) for result in results]))

    def joined(name: str) -> Any:
        return np.concatenate([getattr(result, name) for result in results])

    def anywhere(name: str) -> Any:
        return next(filter(None, (getattr(result, name) for result in results)), None)

    whole = dataclasses.replace(
        results[0],
        **{name: mean(name) for name in _MEANS},
        **{name: joined(name) for name in ("regrets", "returns", "values")},
        episodes=sum(result.episodes for result in results),
        steps=sum(result.steps for result in results),
        seed=seed,
        scenario=None,
        sharpened=bool(anywhere("sharpened")),
        warnings=tuple(dict.fromkeys(note for result in results for note in result.warnings)),
        no_regret=anywhere("no_regret"),
        sees_truth=bool(anywhere("sees_truth")),
        is_optimum=all(result.is_optimum for result in results),
        # A rare episode that one task has missed is that much rarer among them all.
        unseen_loss=mean("unseen_loss") / count,
        by_task=tuple(results),
    )
    return dataclasses.replace(
        whole,
        regret_se=standard_error(whole.within_tasks(whole.regrets)),
        value_se=math.hypot(*(result.value_se for result in results)) / count,
        discounted_return_se=standard_error(whole.within_tasks(whole.returns)),
    )
