"""Training by gradients, with a model of Stable-Baselines3's."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.train.algorithms import build_model
from bayesqueue_gym.train.checkpoints import Recorder
from bayesqueue_gym.train.settings import TrainSettings


def _validates_arguments() -> bool:
    """Whether torch's distributions check their arguments. torch has no getter for that setting."""
    try:
        torch.distributions.Bernoulli(probs=2.0)
    except ValueError:
        return True
    return False


@contextlib.contextmanager
def lean_torch() -> Iterator[None]:
    """One thread is fastest for networks this small, and makes a run repeatable."""
    threads = torch.get_num_threads()
    distribution = torch.distributions.Distribution
    validate = _validates_arguments()
    torch.set_num_threads(1)
    distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        distribution.set_default_validate_args(validate)


class GradientLearner(BaseCallback):
    """Trains a model, and is that model's callback.

    It saves between updates, when the weights and the optimizer's state agree.
    """

    model: Any

    def __init__(self, scenario: Scenario, settings: TrainSettings, start: int) -> None:
        super().__init__()
        self._settings = settings
        self._start = start
        with lean_torch():
            self.model = build_model(scenario, settings, start)

    def learn(self, recorder: Recorder) -> None:
        self._recorder = recorder
        if self._start:
            self._restore()
        self._open_logs()
        with lean_torch():
            try:
                self.model.learn(
                    self._settings.total_steps - self._start,
                    self,
                    log_interval=100 if self._settings.algo == "dqn" else 5,
                    reset_num_timesteps=False,
                )
            finally:
                self.logger.close()

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        steps = self.model.num_timesteps
        settings = self._settings
        if settings.algo == "dqn":
            # A resumed run has an empty replay buffer, so it waits ``learning_starts`` steps too.
            self.model.gradient_steps = int(steps - self._start >= self.model.learning_starts)
        elif settings.entropy_falls:
            self.model.ent_coef = settings.entropy * (1 - steps / settings.total_steps)
        if self._recorder.is_due(steps):
            self._save()

    def _on_training_end(self) -> None:
        self._save()

    def _save(self) -> None:
        network = self.model.policy
        steps = self.model.num_timesteps
        recorder = self._recorder
        weights = {name: value.numpy() for name, value in network.state_dict().items()}
        moments = {
            f"{number}/{name}": value.numpy()
            for number, state in network.optimizer.state_dict()["state"].items()
            for name, value in state.items()
        }
        recorder.save(steps, weights, moments)
        for figure in {"regret", "value"} & recorder.last.curve[-1].keys():
            self.logger.record(f"eval/{figure}", recorder.last.curve[-1][figure])
        self.logger.dump(steps)
        if recorder.run.is_replacement:
            self.logger.close()
            recorder.take_place()
            self._open_logs()

    def _restore(self) -> None:
        policy = self.model.policy
        last = self._recorder.last
        try:
            policy.load_state_dict({k: torch.from_numpy(w) for k, w in last.weights.items()})
        except RuntimeError:
            raise InputError(
                f"{self._recorder.run.folder}: its weights do not fit its settings and scenario."
            ) from None
        optimizer = policy.optimizer.state_dict()
        for key, value in last.optimizer.items():
            number, name = key.split("/")
            optimizer["state"].setdefault(int(number), {})[name] = torch.from_numpy(value)
        policy.optimizer.load_state_dict(optimizer)
        self.model.num_timesteps = last.steps

    def _open_logs(self) -> None:
        logs = str(self._recorder.run.folder / "tensorboard")
        self.model.set_logger(Logger(logs, [TensorBoardOutputFormat(logs)]))
