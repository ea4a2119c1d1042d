"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bayesqueue_gym.errors import InputError

SCENARIO_HELP = "A preset's name, or a TOML or JSON file."

ScenarioOption = Annotated[str, Option("--scenario", "-s", help=SCENARIO_HELP)]
OutOption = Annotated[Path | None, Option(help="A folder for the data and the plot.")]
RequiredOut = Annotated[Path, Option(help="The folder to write to.")]
JsonOption = Annotated[bool, Option("--json", help="Print JSON in place of text.")]
Format = Annotated[str, Option("--format", help="The figures' format: png, pdf or svg.")]
Labels = Annotated[
    list[str] | None,
    Option("--label", metavar="NAME=TEXT", help="Show a policy or a scenario under another name."),
]
Workers = Annotated[int | None, Option(help="Local processes. Default: one a core.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Wait = Annotated[float, Option(help="Seconds to wait on a cluster without workers.")]
Resume = Annotated[
    bool, Option("--resume/--rerun", help="Keep, or redo, the finished cells of your own policies.")
]
AllowPickle = Annotated[
    bool, Option("--allow-pickle", help="Load an SB3 .zip, which can run any code in it.")
]


def read_pairs(option: str, pairs: list[str] | None) -> dict[str, str]:
    """Read the values of an option that is given as ``KEY=VALUE``, any number of times."""
    values: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = pair.partition("=")
        if not equals or values.setdefault(key, value) != value:
            raise InputError(f"{option}: got {pair!r}. Accepted: KEY=VALUE, once for each key.")
    return values
