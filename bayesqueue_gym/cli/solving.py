"""The commands ``index`` and ``solve``."""

import itertools
from typing import Annotated

from typer import Option

from bayesqueue_gym.cli.options import JsonOption, OutOption, ScenarioOption
from bayesqueue_gym.errors import InputError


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
        float | None, Option(help="The bracket's relative width. Default: 0.01.")
    ] = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Bracket the optimal regret; with --out, plot the optimal policy."""
    from bayesqueue_gym.agents import ExactDPPolicy
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value
    from bayesqueue_gym.support import storage

    problem = load_scenario(scenario).without_truth()
    if out is not None:
        storage.prepare_folder(out)
    policy = ExactDPPolicy(problem, tolerance=tolerance, seed=0)
    optimum = policy.optimum
    best = clairvoyant_value(problem)[0]
    document = {"scenario": problem.to_dict(), "clairvoyant_value": best, **optimum.to_dict()}
    if json:
        print(storage.json_text(document), end="")
    elif optimum.policy is None:
        print(f"{problem.label}: what the clairvoyant would do is certain.")
        print(f"The optimal regret is 0, and the optimal value is {best:.8g}.")
    else:
        print(
            f"{problem.label}, averaged over the prior:\n"
            f"optimal regret  {optimum.lower:.5g} to {optimum.upper:.5g}\n"
            f"optimal value   {best - optimum.upper:.9g} to {best - optimum.lower:.9g}\n"
            f"The lower regret is rigorous, from {optimum.states:,} states. The upper holds with "
            f"{policy.confidence:.0%} confidence, from {optimum.episodes:,} episodes."
        )
    if out is not None:
        from bayesqueue_gym.cli.views import policy_slices
        from bayesqueue_gym.plots.policy import plot_policy
        from bayesqueue_gym.plots.style import save

        storage.write_json(out / "optimum.json", document)
        save(plot_policy(*policy_slices(policy, problem)), out / "policy.png")
