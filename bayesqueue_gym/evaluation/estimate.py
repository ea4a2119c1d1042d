"""``evaluate``: one policy's regret and value."""

from typing import Any

from bayesqueue_gym.errors import check_integer
from bayesqueue_gym.evaluation import task_sets
from bayesqueue_gym.evaluation.result import Evaluation
from bayesqueue_gym.evaluation.trial import Trial
from bayesqueue_gym.support import limits


def evaluate(
    policy: Any,
    scenario: Any = None,
    episodes: int = 10_000,
    seed: int = 0,
    *,
    horizon: float | None = None,
    on_empty: str | None = None,
    deterministic: bool = True,
    sharpen: bool = False,
    threads: int | None = None,
    name: str = "policy",
) -> Evaluation:
    """Estimate a policy's regret against the clairvoyant, and from it the policy's value.

    What cannot be honoured raises ``InputError``, and a guess gives a ``SetupWarning``.

    Args:
        policy: A baseline, any object with ``predict``, or a function from a batch of
            observations to actions. Either gets those of ``action_masks``, ``state``,
            ``episode_start`` and ``deterministic`` that it takes, and may return its new state
            after the actions. For a policy without memory, the batch shrinks as episodes end.
        scenario: Any Gymnasium or SB3 environment over ours, whose wrappers and options then
            apply. It may also be anything that ``load_scenario`` takes, and then the wrappers and
            options of the policy's own ``env`` apply. The default is the policy's own scenario or
            environment. A list of scenarios is a set of tasks, and gives a result with ``by_task``.
            The policy may then also be a class or a function that makes one for a scenario.
        episodes: How many independent episodes to average. A set's tasks share them equally.
        seed: With one seed, every policy meets the same truths, arrivals and rewards.
        horizon: Count this many steps only. By default the estimate is of the infinite horizon,
            whatever limit the environment has; ``math.inf`` asks for that without a warning.
        on_empty: What a masked action does, in place of the environment's option.
        deterministic: False lets a stochastic policy sample its actions, seeded by ``seed``.
        sharpen: Use the dynamic programme as a control variate. The estimate stays unbiased, and
            for a policy near the optimum its noise all but vanishes. It needs a scenario that
            ``ExactDPPolicy`` covers, with no fixed truth.
        threads: How many cores a baseline may use. The result does not depend on it.
        name: The label of the progress bar.
    """
    episodes = check_integer("episodes", episodes, 2, limits.EPISODES)
    seed = check_integer("seed", seed, 0)
    options: dict[str, Any] = {"horizon": horizon, "on_empty": on_empty, "threads": threads}
    options["deterministic"] = deterministic
    source = task_sets.read_either(scenario)
    tasks = task_sets.read_tasks(source, [policy])
    if tasks is None:
        return Trial(policy, source, name, **options).run(episodes, seed, sharpen)
    make = task_sets.maker_of(policy, tasks[0])

    def score(task: task_sets.Source, share: int, task_seed: int) -> Evaluation:
        return Trial(make(task), task, name, **options).run(share, task_seed, sharpen)

    return task_sets.averaged(task_sets.each_task(score, tasks, episodes, seed), seed)
