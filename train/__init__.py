"""Training schedulers. Stable-Baselines3's learners need the ``train`` extra; nothing else does."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesqueue_gym.errors import MissingExtraError
from bayesqueue_gym.train.settings import ALGORITHMS, TrainSettings

if TYPE_CHECKING:
    from bayesqueue_gym.train.evolved import EvolvedPolicy
    from bayesqueue_gym.train.learned import LearnedPolicy, load_policy
    from bayesqueue_gym.train.training import resume, train
    from bayesqueue_gym.train.vec_env import make_sb3_env

__all__ = [
    "ALGORITHMS",
    "EvolvedPolicy",
    "LearnedPolicy",
    "TrainSettings",
    "load_policy",
    "make_sb3_env",
    "resume",
    "train",
]

_HOMES = {
    "EvolvedPolicy": "evolved",
    "LearnedPolicy": "learned",
    "load_policy": "learned",
    "make_sb3_env": "vec_env",
    "resume": "training",
    "train": "training",
}
"""Each name's module is imported only on first use, since some of the modules need torch."""


def require_extra(algo: str | None = None) -> None:
    """Say what to install if the ``train`` extra is missing, unless the learner is ``es``.

    That one is an evolution strategy, which takes no gradients and so needs no torch.
    """
    if algo != "es":
        modules = ("torch", "stable_baselines3", "sb3_contrib", "tensorboard")
        MissingExtraError.check("Training", "train", *modules)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] == "vec_env":
        require_extra()
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
