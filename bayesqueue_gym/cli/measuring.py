"""``compare`` and ``scenarios``."""

from typing import Annotated

from typer import Argument, Option

from bayesqueue_gym.cli.options import SCENARIO_HELP, AllowPickle, JsonOption, OutOption
from bayesqueue_gym.errors import check_choice, check_integer

POLICY_HELP = (
    "optimum, load-aware, whittle, greedy, epsilon-greedy[:ε], thompson[:event], qmdp, r-mu-theta, "
    "priority[:2,1], priority-reversed, random, clairvoyant, a run folder, an SB3 .zip, or "
    "FILE.py:FUNCTION. `baselines` stands for the default set. Repeat the option, or list several "
    "after it."
)


def compare(
    more: Annotated[list[str] | None, Argument(hidden=True, metavar="[POLICY]...")] = None,
    scenario: Annotated[
        str | None,
        Option("--scenario", "-s", help=f"{SCENARIO_HELP} Default: the first run's, or paper."),
    ] = None,
    policy: Annotated[list[str] | None, Option("--policy", "-p", help=POLICY_HELP)] = None,
    episodes: Annotated[int, Option(help="Episodes for each policy.")] = 10_000,
    seed: Annotated[int, Option(help="Seeds the episodes that all policies share.")] = 0,
    out: OutOption = None,
    json: JsonOption = False,
    optimum: Annotated[bool, Option(help="Bracket the optimum, where the solver can.")] = True,
    sharpen: Annotated[
        bool | None, Option(help="Use the optimum to cut the noise. Default: if it is bracketed.")
    ] = None,
    on_empty: Annotated[
        str | None, Option(help="What a masked action does: idle or next. Default: as in training.")
    ] = None,
    deterministic: Annotated[
        bool, Option("--deterministic/--stochastic", help="Let trained policies sample actions.")
    ] = True,
    allow_pickle: AllowPickle = False,
) -> None:
    """Compare policies on the same episodes."""
    from bayesqueue_gym import limits, storage
    from bayesqueue_gym.catalogue.names import default_scenario, make_policies
    from bayesqueue_gym.envs.options import ON_EMPTY
    from bayesqueue_gym.evaluation import comparison
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.presets import ENV_IDS

    specs = [*dict.fromkeys([*(policy or ()), *(more or ())])] or ["baselines"]
    problem = load_scenario(scenario) if scenario else default_scenario(specs)
    check_integer("episodes", episodes, 2, limits.EPISODES)
    check_integer("seed", seed, 0)
    if on_empty is not None:
        check_choice("on-empty", on_empty, ON_EMPTY)
    if out is not None:
        storage.prepare_folder(out)

    policies = make_policies(specs, problem, allow_pickle, optimum)
    result = comparison.compare(
        policies,
        scenario if scenario in ENV_IDS else problem,
        episodes,
        seed,
        optimum=optimum,
        sharpen=sharpen,
        on_empty=on_empty,
        deterministic=deterministic,
    )
    print(storage.json_text(result.to_dict()).rstrip() if json else result)
    if out is not None:
        result.save(out)


def scenarios(
    name: Annotated[str | None, Argument(help="A preset to print, or a file to check.")] = None,
    json: JsonOption = False,
) -> None:
    """List the presets, print one as a file to start from, or check a file."""
    from bayesqueue_gym.evaluation.tables import text_table
    from bayesqueue_gym.model.loading import find_preset, load_scenario
    from bayesqueue_gym.presets import PRESETS
    from bayesqueue_gym.storage import json_text

    if name is not None:
        scenario, preset = load_scenario(name), find_preset(name)
        print(
            preset.read_text("utf-8") if preset and not json else json_text(scenario.to_dict()),
            end="",
        )
        return
    presets = [load_scenario(preset) for preset in PRESETS]
    if json:
        print(json_text({"scenarios": [s.to_dict() for s in presets]}), end="")
        return
    rows = [
        [
            s.label,
            str(s.num_classes),
            f"{s.load:.2f}",
            f"{s.discount_rate:g}",
            f"{s.discount_factor:.5f}",
        ]
        for s in presets
    ]
    lines = text_table(
        ["preset", "classes", "load", "discount rate", "discount factor"], rows
    ).split("\n")
    print(*lines[:2], sep="\n")
    for line, preset_scenario in zip(lines[2:], presets, strict=True):
        print(f"{line}\n    {preset_scenario.description}")
