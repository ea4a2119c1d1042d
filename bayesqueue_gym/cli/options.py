"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

SCENARIO_HELP = "A preset's name, or a TOML or JSON file."

ScenarioOption = Annotated[str, Option("--scenario", "-s", help=SCENARIO_HELP)]
OutOption = Annotated[Path | None, Option(help="A folder for the data and the plot.")]
RequiredOut = Annotated[Path, Option(help="The folder to write to.")]
JsonOption = Annotated[bool, Option("--json", help="Print JSON in place of text.")]
AllowPickle = Annotated[
    bool, Option("--allow-pickle", help="Load an SB3 .zip, which can run any code in it.")
]
