"""A run folder: what is in it, and reading and writing it without pickles.

    run.json        settings and library versions
    scenario.json   the scenario, as ``load_scenario`` reads it
                    (a run on a set has its first task here, and all of them in run.json)
    weights.npz     the last checkpoint: weights, optimizer state, step count and learning curve
    curve.csv       the learning curve again, for people
    tensorboard/    logs, from every learner but ``es``

A checkpoint is that one ``.npz`` file, replaced atomically, so a kill cannot leave it half written.

A run that replaces another starts in the subfolder ``.next``. Once it has a checkpoint there, it
is the folder's run, and its files move up into the folder, with ``weights.npz`` last. So at every
moment the folder holds one whole run.
"""

import contextlib
import json
import os
import platform
import shutil
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from bayesqueue_gym import __version__
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.documents import read_document
from bayesqueue_gym.model.fields import parse
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.support import storage
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.settings import ADDED, TrainSettings

_NEXT = ".next"
_VERSION_WITH_TASKS = 2
"""A release that reads only version 1 would take a run on a set for a run on its first task."""
_FOR_GRADIENTS = ("sb3-contrib", "stable-baselines3", "torch")
"""A run of any learner but ``es`` records the versions of these libraries."""


class Checkpoint(NamedTuple):
    steps: int
    curve: list[dict[str, Any]]
    weights: dict[str, Array]
    optimizer: dict[str, Array]


@dataclass(frozen=True)
class Run:
    folder: Path
    scenario: Scenario
    settings: TrainSettings
    tasks: Tasks = ()
    """The set of tasks, if the run is on one. ``scenario`` is then the first."""

    @staticmethod
    def check_room(folder: Path, overwrite: bool) -> None:
        """Refuse a folder in which a new run would replace a run unasked, or mix with files."""
        if _has_checkpoint(folder) and not overwrite:
            raise InputError(
                f"{folder}: this folder holds a run. Go on with --resume, replace it with "
                "--overwrite, or choose another folder."
            )
        names = [path.name for path in folder.iterdir() if not path.name.startswith(".")]
        if names and "run.json" not in names:
            raise InputError(f"{folder}: this folder holds other files. Choose a new or empty one.")

    @classmethod
    def create(
        cls, folder: Path, scenario: Scenario, settings: TrainSettings, tasks: Tasks = ()
    ) -> "Run":
        """Begin a run in a folder that the caller has locked, beside any run that is there."""
        if (folder / _NEXT / "weights.npz").exists():
            # An earlier replacement was stopped before it had moved up.
            cls.open(folder).move_up()
        shutil.rmtree(folder / _NEXT, ignore_errors=True)
        home = storage.prepare_folder(folder / _NEXT if _has_checkpoint(folder) else folder)
        (home / "scenario.json").unlink(missing_ok=True)
        shutil.rmtree(home / "tensorboard", ignore_errors=True)
        versions = {"bayesqueue-gym": __version__, "python": platform.python_version()}
        of_learner = ("cmaes",) if settings.algo == "es" else _FOR_GRADIENTS
        libraries = ("gymnasium", "numba", "numpy", *of_learner)
        versions |= {name: version(name) for name in libraries}
        described: dict[str, Any] = {"settings": settings.model_dump(), "versions": versions}
        if tasks:
            described["format_version"] = _VERSION_WITH_TASKS
            described["tasks"] = [task.to_dict(implied=False) for task in tasks]
        storage.write_json(home / "run.json", described)
        storage.write_json(home / "scenario.json", scenario.to_dict(implied=False))
        return cls(home, scenario, settings, tasks)

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> "Run":
        """Return the run that the folder holds."""
        path = Path(folder)
        if (path / _NEXT / "weights.npz").exists():
            path /= _NEXT
        if not (path / "run.json").is_file():
            raise InputError(f"{path}: not a run folder, as it has no run.json.")
        run_file = path / "run.json"
        scenario_file = path / "scenario.json"
        described = storage.read_json(run_file, _VERSION_WITH_TASKS)
        stored = described.get("settings")
        if isinstance(stored, dict):
            # A stored run that lacks one of these settings was trained with its value in ``ADDED``.
            stored = ADDED | stored
        settings = parse(TrainSettings, stored, str(run_file))
        problem = parse(Scenario, read_document(scenario_file), str(scenario_file))
        if _wrote_implied_capacities(described.get("versions")):
            problem = _with_capacities_implied_again(problem)
        tasks = tuple(parse(Scenario, task, str(run_file)) for task in described.get("tasks", ()))
        return cls(path, problem, settings, tasks)

    @classmethod
    def all_in(cls, folder: Path) -> list["Run"]:
        """Return the folder's run, if any, and then a replacement that has no checkpoint yet."""
        homes = [home for home in (folder, folder / _NEXT) if _has_begun(home)]
        return list(dict.fromkeys(map(cls.open, homes)))

    @property
    def label(self) -> str:
        return f"{len(self.tasks):,} tasks" if self.tasks else self.scenario.label

    @property
    def is_replacement(self) -> bool:
        return self.folder.name == _NEXT

    @property
    def is_finished(self) -> bool:
        last = self.last_checkpoint()
        return last is not None and last.steps >= self.settings.total_steps

    def move_up(self) -> "Run":
        """Take the place of the run that this one replaces. It needs a checkpoint."""
        top = self.folder.parent
        for name in ("run.json", "scenario.json"):
            storage.write_text(top / name, (self.folder / name).read_text("utf-8"))
        if (self.folder / "curve.csv").exists():
            with storage.unless_open_elsewhere(top / "curve.csv") as curve:
                storage.replace(self.folder / "curve.csv", curve)
        if (self.folder / "tensorboard").exists():
            shutil.rmtree(top / "tensorboard", ignore_errors=True)
            shutil.copytree(self.folder / "tensorboard", top / "tensorboard", dirs_exist_ok=True)
        storage.replace(self.folder / "weights.npz", top / "weights.npz")
        shutil.rmtree(self.folder, ignore_errors=True)
        return Run(top, self.scenario, self.settings, self.tasks)

    def save(self, checkpoint: Checkpoint) -> None:
        arrays: dict[str, Any] = {"steps": checkpoint.steps, "curve": json.dumps(checkpoint.curve)}
        for group in ("weights", "optimizer"):
            arrays |= {f"{group}/{k}": v for k, v in getattr(checkpoint, group).items()}
        storage.write_arrays(self.folder / "weights.npz", arrays)
        with storage.unless_open_elsewhere(self.folder / "curve.csv") as curve:
            storage.write_csv(curve, checkpoint.curve)

    def last_checkpoint(self) -> Checkpoint | None:
        path = self.folder / "weights.npz"
        if not path.exists():
            return None
        try:
            arrays = storage.read_arrays(path)
            weights, optimizer = (
                {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
                for prefix in ("weights/", "optimizer/")
            )
            curve = json.loads(str(arrays["curve"]))
            return Checkpoint(int(arrays["steps"]), curve, weights, optimizer)
        except Exception as error:  # zipfile and numpy raise many kinds on a damaged archive.
            raise InputError(f"{path}: this checkpoint is damaged ({error}).") from None


def _wrote_implied_capacities(versions: Any) -> bool:
    """Tell whether the run's ``scenario.json`` states implied capacities as if they were given.

    A class that abandons and is given no capacity gets an *implied* one from its rates.
    """
    release = versions.get("bayesqueue-gym") if isinstance(versions, dict) else None
    return str(release).startswith(("0.1.", "0.2.", "0.3."))


def _with_capacities_implied_again(scenario: Scenario) -> Scenario:
    """A capacity is taken as implied if the scenario is the same without it."""
    for k, customers in enumerate(scenario.classes):
        if customers.abandonment_rate > 0:
            data = scenario.to_dict(implied=False)
            data["classes"][k].pop("capacity", None)
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                without = parse(Scenario, data, "")
                if without == scenario:
                    scenario = without
    return scenario


def _has_checkpoint(folder: Path) -> bool:
    return any((home / "weights.npz").exists() for home in (folder, folder / _NEXT))


def _has_begun(home: Path) -> bool:
    if (home / "weights.npz").exists():
        return True
    return all((home / name).exists() for name in ("run.json", "scenario.json"))
