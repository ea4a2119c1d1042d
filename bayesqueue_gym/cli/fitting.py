"""The ``fit`` command."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayesqueue_gym.cli.options import JsonOption
from bayesqueue_gym.errors import InputError


def _column(text: str, metavar: str = "COL") -> Any:
    return Option(metavar=metavar, help=text)


def fit(
    log: Annotated[Path, Argument(help="CSV, TSV, Excel or Parquet, which may be packed.")],
    class_column: Annotated[str, Option("--class", metavar="COL", help="The customer's class.")],
    discount_rate: Annotated[float, Option(help="Per unit. 1 over it is how far ahead to care.")],
    out: Annotated[Path, Option(help="The scenario file to write.")],
    arrival: Annotated[
        str | None, _column("When each arrived. DATE+TIME joins two.", "COL[+COL]")
    ] = None,
    arrival_rate: Annotated[
        float | None, Option(help="Without arrival times: the total rate.")
    ] = None,
    service: Annotated[str | None, _column("How long each service took.")] = None,
    start: Annotated[str | None, _column("Or when it started,")] = None,
    end: Annotated[str | None, _column("and when it ended.")] = None,
    wait: Annotated[str | None, _column("How long each waited.")] = None,
    outcome: Annotated[str | None, _column("How each visit ended.")] = None,
    served: Annotated[
        list[str] | None, _column("An outcome of the served. Repeat for more.", "VALUE")
    ] = None,
    abandoned: Annotated[
        list[str] | None, _column("An outcome of those who gave up.", "VALUE")
    ] = None,
    reward: Annotated[
        str | None, _column("What each paid: a number, yes or no. Default: 1.")
    ] = None,
    success: Annotated[
        list[str] | None, _column("A word that pays 1, where others pay 0.", "VALUE")
    ] = None,
    family: Annotated[
        str | None, Option(help="known, beta, poisson, exponential or lognormal.")
    ] = None,
    prior_share: Annotated[
        float, Option(help="How much of the log the priors know, from 0 to 1.")
    ] = 1.0,
    servers: Annotated[
        int | None,
        Option(help="How many servers there are. Default: 1, or with --profile an estimate."),
    ] = None,
    profile: Annotated[
        str | None, Option(help="Fit each hour of the day, or of the week.", metavar="day|week")
    ] = None,
    variability: Annotated[
        bool, Option("--variability", help="Match how much each class's service times vary.")
    ] = False,
    id_column: Annotated[
        str | None, Option("--id", metavar="COL", help="Merge the rows that agree in this.")
    ] = None,
    columns: Annotated[
        str | None, _column("For a log with no header row: its columns.", "NAME,NAME,...")
    ] = None,
    sheet: Annotated[
        str | None, _column("The workbook's sheet, if it has several.", "NAME")
    ] = None,
    preemptive: Annotated[
        bool | None, Option(help="A service can be interrupted. Default: with one server.")
    ] = None,
    unit: Annotated[
        str, Option(help="Of bare numbers and rates: seconds, minutes, hours or days.")
    ] = "seconds",
    between: Annotated[
        str | None, _column("Count only these hours of each day.", "HH:MM-HH:MM")
    ] = None,
    encoding: Annotated[str | None, Option(help="Default: UTF-8, UTF-16 or Windows-1252.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: point or comma.")] = None,
    dates: Annotated[
        str | None,
        Option(help="dmy, mdy, ymd, serial, unix, unix-ms, unix-us, unix-ns or numbers."),
    ] = None,
    clock: Annotated[
        str | None, Option(help="What a duration such as 3:09 is: mm:ss or hh:mm.")
    ] = None,
    report: Annotated[
        Path | None, Option(help="The report's folder. Default: beside --out.")
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace a file that was edited.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Estimate a scenario from a log, and report where the model does not fit."""
    options = dict(locals())  # This comes first, while the arguments are the only local names.
    from bayesqueue_gym.fitting import log_fit
    from bayesqueue_gym.fitting.scenario_file import check_target
    from bayesqueue_gym.support import progress, storage

    if out.exists() and log.exists() and out.samefile(log):
        raise InputError(f"--out: {out} is the log itself. Choose another name.")
    check_target(out, overwrite)
    if report is not None:
        storage.prepare_folder(report)
    for output_option in ("out", "report", "overwrite", "json"):
        del options[output_option]
    result = log_fit.fit(**options, name=out.stem)
    folder = result.save(out, report, overwrite=overwrite)
    print(storage.json_text(result.to_dict()).rstrip() if json else result)
    progress.announce(f"Wrote {out} and {folder}. Next: {result.next_command(out)}")
