"""The commands ``benchmark``, ``sweep``, ``reproduce``, and those of the studies."""

import contextlib
import json as json_module
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from bayesqueue_gym.cli.options import (
    AllowPickle,
    Cluster,
    Format,
    JsonOption,
    RequiredOut,
    Resume,
    Wait,
    Workers,
    read_pairs,
)


def benchmark(
    agent: Annotated[
        str, Argument(help="FILE.py:FUNCTION, a learner such as ppo, or a rule such as whittle.")
    ],
    suite: Annotated[
        str, Option(help="core-v1 or random-v1. Or presets and files, with commas between them.")
    ] = "core-v1",
    track: Annotated[str, Option(help="What it is shown: guided, belief or memory.")] = "belief",
    seeds: Annotated[int, Option(help="How many seeds.")] = 5,
    steps: Annotated[int, Option(help="The budget for each task and seed.")] = 1_000_000,
    episodes: Annotated[int, Option(help="Episodes on which each run is scored.")] = 2_000,
    out: Annotated[Path | None, Option(help="A folder for the report and the runs.")] = None,
    name: Annotated[str | None, Option(help="The agent's name in the report.")] = None,
    uses: Annotated[str | None, Option(help="What the agent takes from the scenario.")] = None,
    setting: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="A value for the agent.")
    ] = None,
    json: JsonOption = False,
    format: Format = "png",
    workers: Workers = None,
    scheduler: Cluster = None,
    wait: Wait = 15,
    resume: Resume = True,
) -> None:
    """Score an agent on a frozen suite, beside the leaderboard. A rerun skips what is finished."""
    from bayesqueue_gym.experiments.benchmark import running
    from bayesqueue_gym.model.loading import find_preset
    from bayesqueue_gym.support.storage import json_text
    from bayesqueue_gym.support.threads import thread_count

    is_list = "," in suite or find_preset(suite) or Path(suite).is_file()
    report = running.benchmark(
        agent,
        suite.split(",") if is_list else suite,
        track,
        seeds,
        out,
        steps=steps,
        episodes=episodes,
        name=name,
        uses=uses,
        settings={key: _plain(text) for key, text in read_pairs("--set", setting).items()},
        workers=thread_count() if workers is None and scheduler is None else workers,
        scheduler=scheduler,
        wait=wait,
        rerun=not resume,
        format=format,
    )
    print(json_text(report.to_dict()).rstrip() if json else report)


def _plain(text: str) -> Any:
    """Read a number, a flag or a list as JSON does. Anything else stays a word."""
    with contextlib.suppress(ValueError):
        return json_module.loads(text)
    return text


def sweep(
    file: Annotated[Path, Argument(help="A sweep file, in TOML.")],
    out: Annotated[Path | None, Option(help="Default: results/ and the file's name.")] = None,
    workers: Workers = None,
    scheduler: Cluster = None,
    wait: Wait = 15,
    resume: Resume = True,
    format: Format = "png",
    allow_pickle: AllowPickle = False,
) -> None:
    """Run scenarios, policies and seeds from a file. A rerun skips what is finished."""
    from bayesqueue_gym.experiments.sweeps.sweep import run_sweep

    result = run_sweep(
        file,
        out or Path("results", file.stem),
        workers=workers,
        scheduler=scheduler,
        wait=wait,
        rerun=not resume,
        allow_pickle=allow_pickle,
        format=format,
    )
    print(result.markdown(), end="")
    if result.failures:
        raise Exit(1)


def reproduce(
    out: RequiredOut,
    quick: Annotated[bool, Option("--quick", help="Fewer points and episodes.")] = False,
    only: Annotated[list[str] | None, Option(help="figure1 to figure6, or priors.")] = None,
) -> None:
    """Draw the paper's Figures 1 to 6, each with its data and settings."""
    from bayesqueue_gym.experiments.studies import reproduce as figures

    print(*figures.reproduce(out, quick, only or ()), sep="\n")


def load_study(
    out: RequiredOut,
    scenarios: Annotated[int, Option(help="How many random scenarios.")] = 52,
    seed: Annotated[int, Option(help="Seeds the scenarios and their episodes.")] = 0,
    episodes: Annotated[int, Option(help="Episodes for each policy.")] = 4_000,
) -> None:
    """Hold the load-aware index against Whittle's and the optimum, on random scenarios."""
    from bayesqueue_gym.experiments.studies.load_study import run_study

    print(run_study(out, scenarios, seed, episodes))


def gap_study(
    out: RequiredOut,
    scenarios: Annotated[int, Option(help="How many random scenarios.")] = 126,
    seed: Annotated[int, Option(help="Seeds the scenarios and their episodes.")] = 0,
    episodes: Annotated[int, Option(help="Episodes for each policy.")] = 2_000,
) -> None:
    """Hold the heuristics against the optimum, on random stations, networks and unknown rates."""
    from bayesqueue_gym.experiments.studies.gap_study import run_study

    print(run_study(out, scenarios, seed, episodes))


Seeds = Annotated[int, Option(help="How many runs of ppo to train.")]
Steps = Annotated[int, Option(help="The steps of each run.")]


def prior_study(
    out: RequiredOut,
    seeds: Seeds = 3,
    steps: Steps = 2_000_000,
    episodes: Annotated[int, Option(help="Episodes for each policy and prior.")] = 4_000,
) -> None:
    """Score Whittle, Thompson and a ppo trained over priors, as the prior gets more wrong."""
    from bayesqueue_gym.experiments.studies.prior_study import run_study

    print(run_study(out, seeds, steps, episodes))


def task_study(
    out: RequiredOut,
    seeds: Seeds = 3,
    steps: Steps = 2_000_000,
    episodes: Annotated[int, Option(help="Episodes for each policy and task.")] = 500,
    tasks: Annotated[int, Option(min=1, max=64, help="The tasks in each group.")] = 8,
) -> None:
    """Train ppo on some tasks, and score it beside the rules on others."""
    from bayesqueue_gym.experiments.studies.task_study import run_study

    print(run_study(out, seeds, steps, episodes, tasks))
