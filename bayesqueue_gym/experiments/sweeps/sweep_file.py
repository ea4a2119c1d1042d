"""A sweep file, and the cells that it stands for."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import StrictBool

from bayesqueue_gym.errors import InputError, TooLargeError, accepted, shorten
from bayesqueue_gym.experiments.catalogue import names as catalogue
from bayesqueue_gym.experiments.sweeps import functions
from bayesqueue_gym.experiments.sweeps.cell import Cell, label_with
from bayesqueue_gym.model.documents import read_document
from bayesqueue_gym.model.fields import Label, Section, canonical, parse, within
from bayesqueue_gym.model.key_paths import first_key, set_values
from bayesqueue_gym.model.loading import find_preset, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support import limits
from bayesqueue_gym.train.settings import TrainSettings, choose_settings

Seed = Annotated[int, within(0, 2**52, whole=True)]
_SETTINGS = [name for name in TrainSettings.model_fields if name not in ("algo", "seed")]
_PARAMETERS = sorted({key for _, keys in catalogue.BASELINES.values() for key in keys})
_SCENARIO_KEYS = [
    name for name in Scenario.model_fields if name not in ("format_version", "name", "description")
]
_KNOWN = (*_SETTINGS, *_PARAMETERS, *_SCENARIO_KEYS)
_LONGEST_NAME = 200
"""A scenario's name, which lists the values that the sweep changes, is cut to this length."""


class Experiment(Section):
    scenarios: tuple[str, ...] = ()
    policies: tuple[str, ...] = ()
    algorithms: tuple[str, ...] = ()
    seeds: tuple[Seed, ...] = (0,)
    evaluation_seed: Seed = 0
    """A cell is evaluated with this plus its seed, on streams that training never uses."""
    episodes: Annotated[int, within(2, limits.EPISODES, whole=True)] = 10_000
    sharpen: StrictBool = False
    on_empty: Literal["idle", "next"] | None = None
    deterministic: StrictBool = True
    settings: dict[str, Any] = {}  # noqa: RUF012  pydantic copies defaults.
    """The settings have one value for each key, where ``grid`` has a list for each."""
    grid: dict[str, Any] = {}  # noqa: RUF012


class SweepFile(Experiment):
    """A sweep file's top level is one experiment, or the defaults of its ``[[experiments]]``."""

    format_version: Annotated[Literal[1], within(1, 1, whole=True)] = 1
    name: Label | None = None
    names: dict[str, str] = {}  # noqa: RUF012
    """Policies and scenarios are shown under these names in figures."""
    experiments: tuple[Experiment, ...] = ()


def read_names(path: Path) -> dict[str, str]:
    return parse(SweepFile, read_document(path), str(path)).names


def read_cells(path: Path, former: str | None = None) -> list[Cell]:
    """Every cell of a sweep file, checked before any runs. ``former`` is a version of defaults."""
    sweep = parse(SweepFile, read_document(path), str(path))
    cells: dict[str, Cell] = {}
    shared = _flatten(sweep.settings)
    for section in sweep.experiments or (Experiment(),):
        changes = {name: getattr(section, name) for name in section.model_fields_set}
        changes["settings"] = shared | _flatten(section.settings)
        try:
            experiment = sweep.model_copy(update=changes)
            for cell in _expand(experiment, shared, path.parent, len(cells), former):
                cells.setdefault(cell.key, cell)
        except InputError as error:
            raise type(error)(f"{path}: {error}") from None
    _check_names(path, list(cells.values()))
    given: set[str] = set()
    for section in (sweep, *sweep.experiments):
        given.update(_flatten(section.settings), _flatten(section.grid))
    used = {key for cell in cells.values() for key in cell.settings}
    for key in shared:
        if first_key(key) not in _KNOWN and key not in used:
            raise InputError(f"{path}: unknown setting {shorten(key)}. {accepted(key, _KNOWN)}")
    if unused := sorted(given.intersection([*_SETTINGS, *_PARAMETERS]) - used):
        warnings.warn(
            f"{path}: no policy or algorithm here takes {', '.join(unused)}.", stacklevel=2
        )
    return list(cells.values())


def _check_names(path: Path, cells: list[Cell]) -> None:
    """Refuse two scenarios with one name, and cells that repeat each other's episodes.

    Results are grouped by name, and a group's cells are taken to be independent.
    """
    scenarios: dict[str, dict[str, Any]] = {}
    seen = set()
    for cell in cells:
        name = cell.scenario["name"]
        if scenarios.setdefault(name, cell.scenario) != cell.scenario:
            raise InputError(f"{path}: two scenarios are named {name!r}. Give each its own name.")
        row = (name, cell.label, cell.evaluation_seed)
        if row in seen:
            raise InputError(f"{path}: {cell} repeats another cell's episodes. Keep one of them.")
        seen.add(row)


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + canonical(key)
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{name}.")
        else:
            flat[name] = value
    return flat


def _expand(
    experiment: Experiment, shared: Mapping[str, Any], folder: Path, so_far: int, former: str | None
) -> Iterator[Cell]:
    """Yield an experiment's cells. ``shared`` has the settings that it takes from the file."""
    grid = _flatten(experiment.grid)
    policies = [_beside(folder, spec) for spec in experiment.policies]
    definitions = {
        spec: functions.definition_in(catalogue.named_path(spec), spec.rpartition(":")[2])
        for spec in policies
        if ".py:" in spec
    }

    def takes(spec: str, key: str) -> bool:
        if name := catalogue.baseline_name(spec):
            return key in catalogue.BASELINES[name][1]
        return spec in definitions and key != "seed" and functions.takes(definitions[spec], key)

    for key in (*grid, *experiment.settings):
        is_known = first_key(key) in _KNOWN or any(takes(spec, key) for spec in policies)
        # The file's own settings reach every experiment, and a function in another may take them.
        if not is_known and (key in grid or key not in shared):
            raise InputError(f"unknown setting {shorten(key)}. {accepted(key, _KNOWN)}")
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid.{key}: got {shorten(values)}. Accepted: a list of values.")
    sizes = (
        len(experiment.scenarios),
        len(policies) + len(experiment.algorithms),
        len(experiment.seeds),
    )
    count = math.prod((*sizes, *map(len, grid.values())))
    if count == 0:
        raise InputError("an experiment needs scenarios, seeds, and policies or algorithms.")
    if so_far + count > limits.SWEEP_CELLS:
        raise TooLargeError(f"{so_far + count:,} cells; the limit is {limits.SWEEP_CELLS:,}.")

    scoring: dict[str, Any] = {}
    if experiment.on_empty:
        scoring["on_empty"] = experiment.on_empty
    if not experiment.deterministic:
        scoring["deterministic"] = False
    grid_points = itertools.product(*grid.values())
    for source, values in itertools.product(experiment.scenarios, grid_points):
        point = dict(zip(grid, values, strict=True))
        chosen = experiment.settings | point
        base = load_scenario(source if find_preset(source) else folder / source)
        changes = {k: v for k, v in chosen.items() if first_key(k) in _SCENARIO_KEYS}
        base_name = base.name or Path(source).stem
        scenario = _changed(base, changes, label_with(base_name, changes))
        for seed in experiment.seeds:
            common: dict[str, Any] = {
                "scenario": scenario.to_dict(),
                "as_written": scenario.to_dict(implied=False),
                "seed": seed,
                "evaluation_seed": experiment.evaluation_seed + seed,
                "episodes": experiment.episodes,
                "sharpen": experiment.sharpen,
                "base_name": base_name,
                "changes": changes,
            }
            for given, spec in zip(experiment.policies, policies, strict=True):
                name = catalogue.baseline_name(spec)
                parameters = {k: v for k, v in chosen.items() if takes(spec, k)}
                fingerprint = catalogue.fingerprint(spec)
                used = {} if name else scoring  # Neither scoring option bears on a baseline.
                yield Cell(
                    label=label_with(given, parameters | used),
                    base_label=given,
                    varied=parameters | used,
                    policy=spec,
                    settings=parameters,
                    learned=False,
                    fingerprint=fingerprint,
                    scoring=used,
                    **common,
                )
            for algo in experiment.algorithms:
                asked = {k: v for k, v in chosen.items() if k in _SETTINGS}
                settings = choose_settings(scenario, {**asked, "algo": algo, "seed": seed}, former)
                yield Cell(
                    label=label_with(settings.algo, asked | scoring),
                    base_label=settings.algo,
                    varied=asked | scoring,
                    policy=settings.algo,
                    settings=settings.model_dump(),
                    learned=True,
                    fingerprint="",
                    scoring=scoring,
                    **common,
                )


def _beside(folder: Path, spec: str) -> str:
    """Resolve a policy's path, which in a sweep file is relative to that file's folder."""
    if catalogue.baseline_name(spec):
        return spec
    found = (folder / catalogue.named_path(spec)).exists()
    return str(folder.resolve() / spec) if found else spec


def _changed(base: Scenario, changes: Mapping[str, Any], name: str) -> Scenario:
    """The scenario with values set at paths such as ``classes.2.reward.prior``."""
    data: dict[str, Any] = base.to_dict(implied=False) | {"name": name[:_LONGEST_NAME]}
    set_values(data, changes.items())
    return parse(Scenario, data, name)
