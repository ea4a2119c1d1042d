"""Training with a gradient learner of Stable-Baselines3 (SB3): DQN, or a kind of PPO.

As in SB3, the *model* is the algorithm with its policy and environments. It alternates between
collecting steps, which is a *rollout*, and updating the weights. This module adds checkpoints,
resuming from one, and TensorBoard logs.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import Tasks
from bayesqueue_gym.train.algorithms import build_model
from bayesqueue_gym.train.checkpoints import Recorder
from bayesqueue_gym.train.settings import TrainSettings

# SB3 counts the interval between logs in episodes for DQN, and in rollouts for PPO.
_DQN_LOG_INTERVAL = 100
_PPO_LOG_INTERVAL = 5


def _validates_arguments() -> bool:
    """Whether torch's distributions check their arguments. torch has no getter for that setting."""
    try:
        torch.distributions.Bernoulli(probs=2.0)
    except ValueError:
        return True
    return False


@contextlib.contextmanager
def lean_torch() -> Iterator[None]:
    """Inside the block, torch uses one thread, and its distributions do not check their arguments.

    One thread is fastest for networks this small, and makes a run repeatable.
    """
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

    It saves between updates, when the weights and the optimizer's state agree. ``start`` is the
    number of steps already trained, which is 0 unless the run is resumed.
    """

    model: Any

    def __init__(
        self, scenario: Scenario, settings: TrainSettings, start: int, tasks: Tasks = ()
    ) -> None:
        super().__init__()
        self._settings = settings
        self._start = start
        with lean_torch():
            self.model = build_model(scenario, settings, start, tasks)

    def learn(self, recorder: Recorder) -> None:
        """Train for the steps that remain, and give each checkpoint to ``recorder``."""
        self._recorder = recorder
        if self._start:
            self._restore()
        self._open_logs()
        log_interval = _DQN_LOG_INTERVAL if self._settings.algo == "dqn" else _PPO_LOG_INTERVAL
        with lean_torch():
            try:
                self.model.learn(
                    self._settings.total_steps - self._start,
                    callback=self,
                    log_interval=log_interval,
                    reset_num_timesteps=False,
                )
            finally:
                self.logger.close()

    def _on_step(self) -> bool:
        return True  # This tells SB3 to go on training.

    def _on_rollout_start(self) -> None:
        steps = self.model.num_timesteps
        settings = self._settings
        if settings.algo == "dqn":
            # A resumed run has an empty replay buffer, so it waits ``learning_starts`` steps too.
            is_warmed_up = steps - self._start >= self.model.learning_starts
            self.model.gradient_steps = 1 if is_warmed_up else 0
        elif settings.entropy_falls:
            # The weight of the entropy bonus falls linearly, to 0 at the end of the run.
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
        # The optimizer has a state for each numbered parameter. ``_restore`` splits these keys.
        optimizer_state = {
            f"{number}/{name}": value.numpy()
            for number, state in network.optimizer.state_dict()["state"].items()
            for name, value in state.items()
        }
        recorder.save(steps, weights, optimizer_state)
        point = recorder.last.curve[-1]
        for figure in {"regret", "value", "reward_rate", "gap"} & point.keys():
            self.logger.record(f"eval/{figure}", point[figure])
        self.logger.dump(steps)
        if recorder.run.is_replacement:
            # The run now moves into the folder of the one that it replaces, so its logs reopen.
            self.logger.close()
            recorder.take_place()
            self._open_logs()

    def _restore(self) -> None:
        """Load the weights, the optimizer's state and the step count of the last checkpoint."""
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
