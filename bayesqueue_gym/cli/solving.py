"""The commands ``index`` and ``solve``."""

import itertools
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bayesqueue_gym.cli.options import JsonOption, OutOption, ScenarioOption
from bayesqueue_gym.errors import InputError

if TYPE_CHECKING:
    from bayesqueue_gym.agents import ExactDPPolicy


def index(
    scenario: ScenarioOption = "paper",
    classes: Annotated[
        list[int] | None, Option("--class", help="A class, from 1. Default: all.")
    ] = None,
    queue: Annotated[list[int] | None, Option(help="A queue length. Repeat for more.")] = None,
    belief: Annotated[
        list[str] | None, Option(help="A belief as observed, such as 0.25 or 3,2. Repeat for more.")
    ] = None,
    tolerance: Annotated[
        float | None, Option(help="Relative. Default: 1e-4, or 1e-3 if continuous.")
    ] = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Print, export and plot the Whittle index."""
    from bayesqueue_gym.cli.views import index_rows
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.support import storage
    from bayesqueue_gym.support.tables import text_table

    problem = load_scenario(scenario)
    try:
        beliefs = [[float(part) for part in text.split(",")] for text in belief or ()]
    except ValueError:
        raise InputError(f"belief: got {belief}. Accepted: numbers with commas between.") from None
    if out is not None:
        storage.prepare_folder(out)
    rows = index_rows(problem, classes or (), sorted(set(queue or ())), beliefs, tolerance)
    document = {"scenario": problem.to_dict(), "indices": rows}
    if json:
        print(storage.json_text(document), end="")
    else:
        queues = sorted({row["queue"] for row in rows})
        lines: list[list[str]] = []
        for (name, label), group in itertools.groupby(rows, lambda r: (r["name"], r["belief"])):
            cells = [f"{row['index']:.6g}" for row in group]
            cells += [""] * len(queues)  # Queues past a class's capacity are left blank.
            lines.append([f"{name}: {label}", *cells[: len(queues)]])
        worst = max(row["tolerance"] for row in rows)
        print(f"{problem.label}: the Whittle index as a reward rate, to {worst:g}, relative")
        print(text_table(["belief", *(f"q = {q}" for q in queues)], lines))
    if out is not None:
        from bayesqueue_gym.plots.policy import plot_index
        from bayesqueue_gym.plots.style import save

        storage.write_csv(out / "index.csv", rows)
        storage.write_json(out / "index.json", document)
        if waiting := [row for row in rows if row["queue"]]:
            save(plot_index(waiting), out / "index.png")


def solve(
    scenario: ScenarioOption = "paper",
    tolerance: Annotated[
        float | None,
        Option(
            help="The bracket's relative width. Default: at most 0.01, or 0.003 in the long run."
        ),
    ] = None,
    out: OutOption = None,
    json: JsonOption = False,
    long_run: Annotated[
        bool, Option("--long-run", help="Bound the highest long-run reward rate instead.")
    ] = False,
) -> None:
    """Bracket the optimal regret; with --out, plot the optimal policy."""
    from bayesqueue_gym.agents import ExactDPPolicy
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.support import storage

    problem = load_scenario(scenario).well_specified.without_truth()
    if out is not None:
        storage.prepare_folder(out)
    criterion = "average" if long_run else "discounted"
    policy = ExactDPPolicy(problem, criterion=criterion, tolerance=tolerance, seed=0)
    figures, text = _of_the_long_run(policy) if long_run else _of_the_regret(policy)
    document = {"scenario": problem.to_dict(), **figures}
    print(storage.json_text(document).rstrip() if json else text)
    if out is not None:
        from bayesqueue_gym.cli.views import policy_slices
        from bayesqueue_gym.plots.policy import plot_policy
        from bayesqueue_gym.plots.style import save

        storage.write_json(out / "optimum.json", document)
        save(plot_policy(*policy_slices(policy, problem)), out / "policy.png")


def _of_the_long_run(policy: "ExactDPPolicy") -> tuple[dict[str, Any], str]:
    low, high = policy.reward_rate_bounds
    text = f"{policy.scenario.label}: the optimal reward rate is between {low:.6g} and {high:.6g}."
    return {"criterion": "average", "reward_rate_lower": low, "reward_rate_upper": high}, text


def _of_the_regret(policy: "ExactDPPolicy") -> tuple[dict[str, Any], str]:
    from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value

    optimum = policy.optimum
    label = policy.scenario.label
    best = clairvoyant_value(policy.scenario)[0]
    if optimum.policy is None:
        text = (
            f"{label}: what the clairvoyant would do is certain.\n"
            f"The optimal regret is 0, and the optimal value is {best:.8g}."
        )
    else:
        text = (
            f"{label}, averaged over the prior:\n"
            f"optimal regret  {optimum.lower:.5g} to {optimum.upper:.5g}\n"
            f"optimal value   {best - optimum.upper:.9g} to {best - optimum.lower:.9g}\n"
            f"The lower regret is rigorous, from {optimum.states:,} states. The upper holds with "
            f"{policy.confidence:.0%} confidence, from {optimum.episodes:,} episodes."
        )
    return {"clairvoyant_value": best, **optimum.to_dict()}, text
