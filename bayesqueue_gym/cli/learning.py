"""``train``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bayesqueue_gym.cli.options import SCENARIO_HELP
from bayesqueue_gym.errors import InputError


def train(
    out: Annotated[Path, Option(help="The run folder.")],
    algo: Annotated[str | None, Option(help="ppo, maskable-ppo or dqn.")] = None,
    scenario: Annotated[
        str | None, Option("--scenario", "-s", help=f"{SCENARIO_HELP} Default: paper.")
    ] = None,
    steps: Annotated[int | None, Option(help="Environment steps.")] = None,
    seed: Annotated[int | None, Option(help="Default: 0.")] = None,
    reward: Annotated[str | None, Option(help="regret (default), sampled or expected.")] = None,
    network: Annotated[
        str | None, Option(help="shared, the same weights for all classes, or mlp.")
    ] = None,
    setting: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any other setting.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing run.")] = False,
) -> None:
    """Train a scheduler into a run folder."""
    from bayesqueue_gym.train import ALGORITHMS, require_extra

    require_extra()
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.train.runs import Run
    from bayesqueue_gym.train.settings import choose_settings

    flags = {"algo": algo, "steps": steps, "seed": seed, "reward": reward, "network": network}
    given: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    given |= dict(pair.partition("=")[::2] for pair in setting or ())
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other. Give one.")
    if resume:
        run = Run.open(out)
        stored = run.settings.model_dump()
        asked = choose_settings(run.scenario, stored | given).model_dump()
        changed = [f"{key} = {stored[key]}" for key in stored if asked[key] != stored[key]]
        if scenario is not None and load_scenario(scenario) != run.scenario:
            changed.append(f"the scenario {run.scenario.label}")
        if changed:
            raise InputError(
                f"{out}: this run has {', '.join(changed)}, and --resume cannot change that."
            )
    elif "algo" not in given:
        raise InputError(f"--algo is required. Accepted: {', '.join(ALGORITHMS)}.")
    else:
        problem = load_scenario(scenario or "paper")
        run = Run.create(out, problem, choose_settings(problem, given), overwrite)

    from bayesqueue_gym.train import training

    training.resume(out)
    if checkpoint := run.last_checkpoint():
        last = checkpoint.curve[-1]
        print(
            f"Trained {run.settings.algo} on {run.scenario.label} for {checkpoint.steps:,} steps. "
            f"Regret over the first {last['horizon']:,} steps of an episode: {last['regret']:.3g} "
            f"(standard error {last['regret_se']:.2g}).\n"
            f"Next: bayesqueue compare --policy baselines {out}"
        )
