"""Training a run, with checkpoints that it can resume from."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from bayesqueue_gym import progress
from bayesqueue_gym.evaluation import scoring
from bayesqueue_gym.evaluation.rollout import (
    MONITORING,
    TAIL_WEIGHT,
    Rollout,
    draw_episodes,
    seed_sequence,
)
from bayesqueue_gym.intervals import standard_error
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.train.algorithms import build_model, rollout_shape
from bayesqueue_gym.train.learned import LearnedPolicy, load_policy, load_weights
from bayesqueue_gym.train.runs import Checkpoint, Run
from bayesqueue_gym.train.settings import choose_settings

CURVE_STEPS = 1_000
"""The learning curve counts the regret of at most this many steps, to stay cheap."""


def train(
    scenario: ScenarioLike, out: str | os.PathLike[str], *, overwrite: bool = False, **settings: Any
) -> LearnedPolicy:
    """Train into the run folder ``out``. ``settings`` are those of ``TrainSettings``."""
    problem = load_scenario(scenario)
    return _carry_out(Run.create(out, problem, choose_settings(problem, settings), overwrite))


def resume(folder: str | os.PathLike[str]) -> LearnedPolicy:
    """Go on from a run's last checkpoint, with fresh episodes. DQN refills its replay buffer."""
    return _carry_out(Run.open(folder))


@contextlib.contextmanager
def lean_torch() -> Iterator[None]:
    """One thread is fastest for networks this small, and makes a run repeatable."""
    threads, distribution = torch.get_num_threads(), torch.distributions.Distribution
    validate = distribution._validate_args
    torch.set_num_threads(1)
    distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        distribution.set_default_validate_args(validate)


class _Checkpoints(BaseCallback):
    """Measures and saves the model between updates, when weights and optimizer agree."""

    model: Any

    def __init__(self, run: Run, last: Checkpoint, total: int, advance: Callable[[float], None]):
        super().__init__()
        self.run, self.advance, self.curve = run, advance, list(last.curve)
        self.first = self.saved = self.shown = last.steps
        self.interval = total / run.settings.checkpoints

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        steps = self.model.num_timesteps
        self.advance(steps - self.shown)
        self.shown = steps
        if self.run.settings.algo == "dqn":
            self.model.gradient_steps = int(steps - self.first >= self.model.learning_starts)
        if steps // self.interval > self.saved // self.interval:
            self._save()

    def _on_training_end(self) -> None:
        self._save()

    def _save(self) -> None:
        scenario, settings, network = self.run.scenario, self.run.settings, self.model.policy
        self.saved = self.model.num_timesteps
        horizon = min(scenario.steps_until(TAIL_WEIGHT), CURVE_STEPS)
        seeds = seed_sequence(settings.seed, MONITORING)
        episodes = draw_episodes(scenario, settings.curve_episodes, seeds, horizon)
        policy = LearnedPolicy(network, scenario, settings.algo)
        rollout = Rollout(policy, scenario, episodes, True, scoring.PlainMeter())
        regrets = rollout.run("Measuring", 1)[scoring.REGRET]
        point = {"regret": float(regrets.mean()), "regret_se": standard_error(regrets)}
        self.curve.append({"steps": self.saved, **point, "horizon": horizon})
        moments = {
            f"{number}/{name}": value.numpy()
            for number, state in network.optimizer.state_dict()["state"].items()
            for name, value in state.items()
        }
        weights = {name: value.numpy() for name, value in network.state_dict().items()}
        self.run.save(Checkpoint(self.saved, self.curve, weights, moments))
        self.logger.record("eval/regret", point["regret"])
        self.logger.dump(self.saved)


def _restore(model: Any, checkpoint: Checkpoint, run: Run) -> None:
    load_weights(model.policy, checkpoint.weights, run.folder)
    optimizer = model.policy.optimizer.state_dict()
    for key, value in checkpoint.optimizer.items():
        number, name = key.split("/")
        optimizer["state"].setdefault(int(number), {})[name] = torch.from_numpy(value)
    model.policy.optimizer.load_state_dict(optimizer)
    model.num_timesteps = checkpoint.steps


def _carry_out(run: Run) -> LearnedPolicy:
    settings, last = run.settings, run.last_checkpoint() or Checkpoint(0, [], {}, {})
    envs, rollout_steps = rollout_shape(settings)
    total = max(1, settings.steps // (envs * rollout_steps)) * envs * rollout_steps
    if last.steps < total:
        description = f"Training {settings.algo} on {run.scenario.label}"
        with lean_torch(), progress.task(description, total) as advance:
            advance(last.steps)
            model = build_model(run.scenario, settings, last.steps)
            if last.steps:
                _restore(model, last, run)
            logs = str(run.folder / "tensorboard")
            model.set_logger(logger := Logger(logs, [TensorBoardOutputFormat(logs)]))
            try:
                model.learn(
                    total - last.steps,
                    _Checkpoints(run, last, total, advance),
                    log_interval=100 if settings.algo == "dqn" else 5,
                    reset_num_timesteps=False,
                )
            finally:
                logger.close()
    policy: LearnedPolicy = load_policy(run.folder)
    return policy
