"""The ``train`` command."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bayesqueue_gym.cli.options import SCENARIO_HELP
from bayesqueue_gym.errors import InputError

if TYPE_CHECKING:
    from bayesqueue_gym.model.scenario import Scenario
    from bayesqueue_gym.train.runs import Run

_FIGURES = {
    "regret": "Regret",
    "value": "Value",
    "gap": "Gap from the long-run optimum",
    "reward_rate": "Reward rate",
}
"""A run reports the first of these that its learning curve has."""


def train(
    out: Annotated[Path, Option(help="The run folder.")],
    algo: Annotated[str | None, Option(help="ppo, es, dqn, maskable-ppo or recurrent-ppo.")] = None,
    scenario: Annotated[
        str | None, Option("--scenario", "-s", help=f"{SCENARIO_HELP} Default: paper.")
    ] = None,
    steps: Annotated[int | None, Option(help="Environment steps.")] = None,
    seed: Annotated[int | None, Option(help="Default: 0.")] = None,
    reward: Annotated[
        str | None, Option(help="regret (default, where there is one), sampled or expected.")
    ] = None,
    network: Annotated[
        str | None, Option(help="shared, the same weights for all activities, or mlp.")
    ] = None,
    setting: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any other setting.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on from the last checkpoint, or begin if there is none.")
    ] = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace an existing run, once there is a checkpoint.")
    ] = False,
    criterion: Annotated[
        str | None, Option(help="discounted (default), or average to train for the long run.")
    ] = None,
) -> None:
    """Train a scheduler into a run folder."""
    from bayesqueue_gym.model.fields import canonical
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.support.storage import prepare_folder
    from bayesqueue_gym.train import ALGORITHMS, require_extra
    from bayesqueue_gym.train.runs import Run
    from bayesqueue_gym.train.settings import choose_settings

    flags = {"algo": algo, "steps": steps, "seed": seed, "reward": reward, "network": network}
    flags["criterion"] = criterion
    given: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    for pair in setting or ():
        key, _, value = pair.partition("=")
        if str(given.setdefault(canonical(key), value)) != value:
            raise InputError(f"{key}: got {given[canonical(key)]} and {value}. Give it once.")
    problem = None if scenario is None else load_scenario(scenario)
    stopped = _stopped_run(out, problem, given, overwrite) if resume else None
    if stopped is None:
        if "algo" not in given:
            lead = f"{out}: there is no run to resume, so " if resume else ""
            raise InputError(f"{lead}--algo is required. Accepted: {', '.join(ALGORITHMS)}.")
        settings = choose_settings(problem or load_scenario("paper"), given)
        require_extra(settings.algo)
        Run.check_room(prepare_folder(out), overwrite)

    from bayesqueue_gym.train import training

    if stopped is None:
        training.train(problem or "paper", out, overwrite=overwrite, **settings.model_dump())
    else:
        training.resume_run(stopped)
    run = Run.open(out)
    if checkpoint := run.last_checkpoint():
        flag = " --long-run" if run.settings.criterion == "average" else ""
        print(
            f"Trained {run.settings.algo} on {run.label} for {checkpoint.steps:,} steps. "
            f"{_last_score(checkpoint.curve[-1], run.settings.curve_episodes)}\n"
            f"Next: bayesqueue compare{flag} --policy baselines {out}"
        )


def _last_score(point: dict[str, Any], episodes: int) -> str:
    figure = next(name for name in _FIGURES if name in point)
    if point[figure] is None:
        return "A queue grows without end."
    span = f" over the first {point['horizon']:,} steps" if point.get("horizon") else ""
    source = f", from {episodes:,} episodes" if "horizon" in point else ""
    return (
        f"{_FIGURES[figure]}{span}{source}: {point[figure]:.3g} "
        f"(standard error {point[f'{figure}_se']:.2g})."
    )


def _stopped_run(
    out: Path, scenario: "Scenario | None", given: dict[str, Any], overwrite: bool
) -> "Run | None":
    """The run that this command began, or None if it must begin afresh."""
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.train.runs import Run
    from bayesqueue_gym.train.settings import choose_settings

    def differences(run: Run) -> list[str]:
        stored = run.settings.model_dump()
        # Under --overwrite the folder's run may be another one, so defaults must agree too.
        whole = overwrite and "algo" in given
        asked = choose_settings(run.scenario, given if whole else stored | given).model_dump()
        changed = [f"{key} = {stored[key]}" for key in stored if asked[key] != stored[key]]
        wanted = scenario or (load_scenario("paper") if whole else run.scenario)
        if run.tasks and (scenario or whole):
            changed.append(run.label)
        elif wanted != run.scenario:
            changed.append(f"the scenario {run.scenario.label}")
        return changed

    runs = Run.all_in(out)
    matching = [run for run in runs if not differences(run)]
    if len(matching) > 1 and not overwrite:
        warnings.warn(
            f"{out}: a replacement of this run was begun, and is left alone. To go on with that, "
            "add --overwrite.",
            stacklevel=2,
        )
    if matching:
        # A replacement is listed after the run that it replaces.
        return matching[-1] if overwrite else matching[0]
    if runs and not overwrite and runs[0].last_checkpoint():
        stored = ", ".join(differences(runs[0]))
        raise InputError(f"{out}: this run has {stored}, and --resume cannot change that.")
    return None
