"""The commands ``compare``, ``explain``, ``trace`` and ``scenarios``.

Typer makes each function's parameters into a command's options, and its docstring into the help.
A *spec* is the text that names a policy, in one of the forms that ``POLICY_HELP`` lists. A *run* is
the folder that a training left, which has nothing to do with ``--long-run``.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bayesqueue_gym.cli.options import (
    SCENARIO_HELP,
    AllowPickle,
    Format,
    JsonOption,
    Labels,
    OutOption,
    read_pairs,
)
from bayesqueue_gym.errors import InputError, check_choice, check_integer

if TYPE_CHECKING:
    from bayesqueue_gym.evaluation.comparison_result import Comparison

POLICY_HELP = (
    "optimum, long-run-optimum, load-aware, whittle, greedy, epsilon-greedy[:0.1], "
    "thompson[:event], qmdp, r-mu-theta, max-weight, max-pressure, first-come, "
    "learn-then-schedule, ucb, priority[:2,1], priority-reversed, random, "
    "shortest-queue, shortest-delay, random-routing, threshold:5, clairvoyant, "
    "pretrained[:dqn], a run folder, an SB3 .zip, or FILE.py:FUNCTION."
)
SEVERAL_HELP = (
    "`baselines` stands for the default set. Repeat the option, or list several after it."
)

RunScenario = Annotated[
    str | None,
    Option("--scenario", "-s", help=f"{SCENARIO_HELP} Default: the first run's, or paper."),
]
OnEmpty = Annotated[
    str | None, Option(help="What a masked action does: idle or next. Default: as in training.")
]
Deterministic = Annotated[
    bool, Option("--deterministic/--stochastic", help="Let trained policies sample actions.")
]


def compare(
    more: Annotated[list[str] | None, Argument(hidden=True, metavar="[POLICY]...")] = None,
    scenario: RunScenario = None,
    policy: Annotated[
        list[str] | None, Option("--policy", "-p", help=f"{POLICY_HELP} {SEVERAL_HELP}")
    ] = None,
    episodes: Annotated[
        int | None, Option(help="Episodes for each policy. Default: 10,000.")
    ] = None,
    seed: Annotated[int, Option(help="Seeds the episodes that all policies share.")] = 0,
    out: OutOption = None,
    json: JsonOption = False,
    optimum: Annotated[bool, Option(help="Bracket the optimum, where the solver can.")] = True,
    sharpen: Annotated[
        bool | None, Option(help="Use the optimum to cut the noise. Default: if it is bracketed.")
    ] = None,
    on_empty: OnEmpty = None,
    deterministic: Deterministic = True,
    allow_pickle: AllowPickle = False,
    long_run: Annotated[
        bool, Option("--long-run", help="Give long-run costs, waits and losses, with no discount.")
    ] = False,
    duration: Annotated[
        float | None, Option(help="With --long-run: the time to measure. Default: 1e6.")
    ] = None,
    warm_up: Annotated[
        float | None, Option(help="With --long-run: the time to discard. Default: until settled.")
    ] = None,
    waits: Annotated[
        bool, Option("--waits", help="With --long-run: add service levels and quantiles.")
    ] = False,
    format: Format = "png",
    label: Labels = None,
) -> None:
    """Compare policies on the same episodes."""
    from bayesqueue_gym.envs.options import ON_EMPTY
    from bayesqueue_gym.evaluation import comparison
    from bayesqueue_gym.experiments.catalogue.names import default_scenario, make_policies
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.plots.presenting import check_names
    from bayesqueue_gym.presets import ENV_IDS
    from bayesqueue_gym.support import limits, storage

    # In `--policy a b c`, the option takes only a. The hidden argument `more` takes b and c.
    named = [*(policy or ()), *(more or ())]
    specs = list(dict.fromkeys(named)) or ["baselines"]
    problem = load_scenario(scenario) if scenario else default_scenario(specs)
    of_long_runs = {"duration": duration, "warm-up": warm_up, "waits": waits or None}
    no_effect = {"episodes": episodes, "sharpen": sharpen} if long_run else of_long_runs
    for option, value in no_effect.items():
        if value is not None:
            raise InputError(
                f"--{option}: it has no effect {'with' if long_run else 'without'} --long-run."
            )
    if episodes is not None:
        check_integer("episodes", episodes, 2, limits.EPISODES)
    check_integer("seed", seed, 0)
    if on_empty is not None:
        check_choice("on-empty", on_empty, ON_EMPTY)
    names = _prepare(out, format, label)

    policies = make_policies(specs, problem, allow_pickle, optimum, long_run)
    check_names(names, [problem.label, *policies])
    # An environment's id is passed on as it is, since it brings its options along.
    source = scenario if scenario in ENV_IDS else problem
    result = comparison.compare(
        policies,
        source,
        episodes,
        seed,
        optimum=optimum,
        sharpen=sharpen,
        long_run=long_run,
        duration=duration,
        warm_up=warm_up,
        waits=waits or None,
        on_empty=on_empty,
        deterministic=deterministic,
    )
    print(storage.json_text(result.to_dict()).rstrip() if json else result)
    if out is not None:
        result.save(out, format, names=names)
    if out is not None and not long_run:
        _draw_curves(specs, result, out / f"curves.{format}", names)


def _prepare(out: Path | None, format: str, labels: list[str] | None) -> dict[str, str]:
    """Check the options of what is saved before any long work, and return the names to show."""
    from bayesqueue_gym.plots.presenting import check_format
    from bayesqueue_gym.support import storage

    names = read_pairs("--label", labels)
    if out is not None:
        storage.prepare_folder(out)
    is_chosen = check_format(format) != "png" or names
    if is_chosen and out is None:
        raise InputError("--format and --label: they have no effect without --out.")
    return names


def _draw_curves(specs: list[str], result: "Comparison", path: Path, names: dict[str, str]) -> None:
    """Plot the learning curves of the runs among the policies that trained on this scenario."""
    from bayesqueue_gym.experiments.catalogue.names import runs_among
    from bayesqueue_gym.plots.curves import plot_curves
    from bayesqueue_gym.plots.style import save

    curves = {}
    for spec, run in runs_among(specs).items():
        has_regrets = run.scenario == result.scenario and run.settings.criterion == "discounted"
        if has_regrets and not run.tasks and (checkpoint := run.last_checkpoint()):
            # A curve takes the name that its policy has in the comparison.
            folder_name = Path(spec).name
            label = folder_name if folder_name in result.results else spec
            curves[label] = checkpoint.curve
    if curves:
        save(plot_curves(curves, result.rows(), names), path)


def explain(
    policy: Annotated[str, Argument(help=POLICY_HELP)],
    scenario: RunScenario = None,
    episodes: Annotated[int, Option(help="How many episodes to follow.")] = 1_000,
    seed: Annotated[int, Option(help="Seeds the episodes.")] = 0,
    out: OutOption = None,
    json: JsonOption = False,
    on_empty: OnEmpty = None,
    deterministic: Deterministic = True,
    allow_pickle: AllowPickle = False,
    against: Annotated[
        str | None, Option(metavar="POLICY", help="Draw this one's choices, not the optimum's.")
    ] = None,
    format: Format = "png",
    label: Labels = None,
) -> None:
    """Find where a policy's regret arises; with --out, draw its choices beside the optimum's."""
    from bayesqueue_gym.evaluation import explanation
    from bayesqueue_gym.experiments.catalogue.names import default_scenario, make_policy
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.presets import ENV_IDS
    from bayesqueue_gym.support import storage

    problem = load_scenario(scenario) if scenario else default_scenario([policy])
    names = _prepare(out, format, label)
    result = explanation.explain(
        make_policy(policy, problem, allow_pickle),
        scenario if scenario in ENV_IDS else problem,
        episodes,
        seed,
        on_empty=on_empty,
        deterministic=deterministic,
        name=Path(policy).name,
        against=against and make_policy(against, problem, allow_pickle),
        against_name=Path(against or "").name,
    )
    print(storage.json_text(result.to_dict()).rstrip() if json else result)
    if out is not None:
        result.save(out, format, names=names)


def trace(
    policies: Annotated[list[str], Argument(metavar="POLICY...", help=POLICY_HELP)],
    scenario: RunScenario = None,
    episodes: Annotated[int, Option(help="How many episodes to follow.")] = 2_000,
    seed: Annotated[int, Option(help="Seeds the episodes that all policies share.")] = 0,
    horizon: Annotated[
        int | None, Option(help="Steps to follow. Default: until the discount is down to 1%.")
    ] = None,
    out: OutOption = None,
    on_empty: OnEmpty = None,
    deterministic: Deterministic = True,
    allow_pickle: AllowPickle = False,
    format: Format = "png",
    label: Labels = None,
) -> None:
    """Follow the regret of some policies over time; with --out, draw it and their beliefs."""
    from bayesqueue_gym.evaluation import tracing
    from bayesqueue_gym.experiments.catalogue.names import default_scenario, make_policies
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.presets import ENV_IDS

    problem = load_scenario(scenario) if scenario else default_scenario(policies)
    names = _prepare(out, format, label)
    result = tracing.trace(
        make_policies(policies, problem, allow_pickle, optimum=False),
        scenario if scenario in ENV_IDS else problem,
        episodes,
        seed,
        horizon=horizon,
        on_empty=on_empty,
        deterministic=deterministic,
    )
    print(result)
    if out is not None:
        result.save(out, format, names=names)


def scenarios(
    name: Annotated[str | None, Argument(help="A preset to print, or a file to check.")] = None,
    json: JsonOption = False,
) -> None:
    """List the presets, print one as a file to start from, or check a file."""
    from bayesqueue_gym.model.loading import find_preset, load_scenario
    from bayesqueue_gym.presets import PRESETS
    from bayesqueue_gym.support.storage import json_text
    from bayesqueue_gym.support.tables import text_table

    if name is not None:
        scenario = load_scenario(name)
        preset_file = find_preset(name)
        if preset_file and not json:
            print(preset_file.read_text("utf-8"), end="")
        else:
            print(json_text(scenario.to_dict()), end="")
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
    header = ["preset", "classes", "load", "discount rate", "discount factor"]
    heading, underline, *lines = text_table(header, rows).split("\n")
    print(heading, underline, sep="\n")
    for line, preset_scenario in zip(lines, presets, strict=True):
        print(f"{line}\n    {preset_scenario.description}")
