"""Loading the ``.zip`` of any algorithm in Stable-Baselines3 or sb3-contrib."""

import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3
from stable_baselines3.common.save_util import json_to_data

from bayesqueue_gym.errors import InputError

_BY_POLICY = {
    "RecurrentActorCriticPolicy": "RecurrentPPO",
    "MaskableActorCriticPolicy": "MaskablePPO",
    "QRDQNPolicy": "QRDQN",
    "DQNPolicy": "DQN",
    "ARSPolicy": "ARS",
    "CrossQPolicy": "CrossQ",
    "TQCPolicy": "TQC",
    "SACPolicy": "SAC",
    "TD3Policy": "TD3",
    "ActorCriticPolicy": "A2C",
}
_BY_SETTING = {"cg_max_steps": "TRPO", "clip_range": "PPO"}
"""An archive does not name its algorithm, so its policy's class has to tell. TRPO and PPO share
A2C's class, and are recognized by a setting that A2C lacks."""

_MOST_REASON_CHARACTERS = 200


def load_archive(path: Path, allow_pickle: bool) -> Any:
    if not allow_pickle:
        raise InputError(
            f"{path}: loading an SB3 archive unpickles it, which can run any code in it. If you "
            "trust the file, pass --allow-pickle, or allow_pickle=True."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            data = dict(json.loads(archive.read("data")))
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
        raise InputError(f"{path}: not a model saved by Stable-Baselines3.") from None
    # Warnings are held back until the load succeeds, so that a refusal stays one line.
    with warnings.catch_warnings(record=True) as caught:
        try:
            model = _algorithm(data).load(path, device="cpu")
        except Exception as error:  # Unpickling can raise anything.
            reason = " ".join(f"{type(error).__name__}: {error}".split())[:_MOST_REASON_CHARACTERS]
            raise InputError(
                f"{path}: this archive cannot be loaded here ({reason}). Use the libraries and "
                "versions that saved it, which its system_info.txt lists."
            ) from None
    for warning in caught:
        warnings.warn(f"{path}: {warning.message}", stacklevel=3)
    return model


def _algorithm(data: dict[str, Any]) -> Any:
    policy = json_to_data(json.dumps({"policy_class": data["policy_class"]}))["policy_class"]
    names = [_BY_POLICY[kind.__name__] for kind in policy.__mro__ if kind.__name__ in _BY_POLICY]
    if not names:
        raise TypeError(f"no algorithm of SB3 or sb3-contrib has the policy {policy.__name__}")
    name = names[0]
    if name == "A2C":
        name = next((algorithm for key, algorithm in _BY_SETTING.items() if key in data), name)
    return getattr(stable_baselines3, name, None) or getattr(sb3_contrib, name)
