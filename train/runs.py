"""A run folder: what is in it, and reading and writing it without pickles.

    run.json        settings and library versions
    scenario.json   the scenario, as ``load_scenario`` reads it
    weights.npz     the last checkpoint: weights, optimizer state, step count and learning curve
    curve.csv       the learning curve again, for people
    tensorboard/    logs

A checkpoint is that one ``.npz`` file, replaced atomically, so a kill cannot leave it half written.
"""

import json
import os
import platform
import shutil
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from bayesqueue_gym import __version__, storage
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.documents import read_document
from bayesqueue_gym.model.fields import parse
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.train.settings import TrainSettings

_FILES = ("weights.npz", "curve.csv", "scenario.json")
_LIBRARIES = ("gymnasium", "numba", "numpy", "sb3-contrib", "stable-baselines3", "torch")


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

    @classmethod
    def create(
        cls,
        folder: str | os.PathLike[str],
        scenario: Scenario,
        settings: TrainSettings,
        overwrite: bool,
    ) -> "Run":
        path = storage.prepare_folder(folder)
        if (path / "run.json").exists() and not overwrite:
            raise InputError(
                f"{path}: this folder holds a run. Go on with --resume, replace it with "
                "--overwrite, or choose another folder."
            )
        if not (path / "run.json").exists() and any(
            not p.name.startswith(".") for p in path.iterdir()
        ):
            raise InputError(f"{path}: this folder holds other files. Choose a new or empty one.")
        for name in _FILES:
            (path / name).unlink(missing_ok=True)
        shutil.rmtree(path / "tensorboard", ignore_errors=True)
        versions = {"bayesqueue-gym": __version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in _LIBRARIES}
        storage.write_json(
            path / "run.json", {"settings": settings.model_dump(), "versions": versions}
        )
        storage.write_json(path / "scenario.json", scenario.to_dict())
        return cls(path, scenario, settings)

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> "Run":
        path = Path(folder)
        if not (path / "run.json").is_file():
            raise InputError(f"{path}: not a run folder, as it has no run.json.")
        record, scenario = path / "run.json", path / "scenario.json"
        settings = parse(TrainSettings, storage.read_json(record).get("settings"), str(record))
        return cls(path, parse(Scenario, read_document(scenario), str(scenario)), settings)

    def save(self, checkpoint: Checkpoint) -> None:
        arrays: dict[str, Any] = {"steps": checkpoint.steps, "curve": json.dumps(checkpoint.curve)}
        for group in ("weights", "optimizer"):
            arrays |= {f"{group}/{k}": v for k, v in getattr(checkpoint, group).items()}
        storage.write_arrays(self.folder / "weights.npz", arrays)
        storage.write_csv(self.folder / "curve.csv", checkpoint.curve)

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
