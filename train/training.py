"""Training a run, with checkpoints that it can resume from."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from bayesqueue_gym.clairvoyant.solving import why_no_regret
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.calling import Caller, DirectPlayer
from bayesqueue_gym.evaluation.setup import warn_of_what_is_left
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.numerics.intervals import standard_error
from bayesqueue_gym.rollout.episodes import MONITORING, TAIL_WEIGHT, draw_episodes, seed_sequence
from bayesqueue_gym.rollout.innovations import InnovationControl
from bayesqueue_gym.rollout.runner import Rollout
from bayesqueue_gym.rollout.scoring import NoControl
from bayesqueue_gym.system import progress, storage
from bayesqueue_gym.train.algorithms import build_model
from bayesqueue_gym.train.learned import LearnedPolicy, load_policy, policy_of
from bayesqueue_gym.train.runs import Checkpoint, Run
from bayesqueue_gym.train.settings import COVERAGE, choose_settings

CURVE_STEPS = 25_000
"""Where episodes are longer, the learning curve counts only this many steps, to stay cheap."""


def train(
    scenario: ScenarioLike, out: str | os.PathLike[str], *, overwrite: bool = False, **settings: Any
) -> LearnedPolicy:
    """Train into the run folder ``out``. ``settings`` are those of ``TrainSettings``."""
    warn_of_what_is_left(scenario, "train")
    problem = load_scenario(scenario)
    COVERAGE.check(problem)
    chosen = choose_settings(problem, settings)
    folder = storage.prepare_folder(out)
    Run.check_room(folder, overwrite)  # Before the lock's file appears in someone's folder.
    with storage.sole_writer(folder):
        Run.check_room(folder, overwrite)
        if chosen.unused:
            warnings.warn(f"{chosen.algo} does not use {', '.join(chosen.unused)}.", stacklevel=2)
        with lean_torch():
            model = build_model(problem, chosen)  # What it refuses leaves the folder as it was.
            _learn(model, Run.create(folder, problem, chosen), Checkpoint(0, [], {}, {}))
        policy: LearnedPolicy = load_policy(folder)
    return policy


def resume(folder: str | os.PathLike[str]) -> LearnedPolicy:
    """Go on from a run's last checkpoint, with fresh episodes. DQN refills its replay buffer."""
    return resume_run(Run.open(folder))


def resume_run(run: Run) -> LearnedPolicy:
    folder = run.folder.parent if run.is_replacement else run.folder
    if run.is_replacement or not run.is_finished:
        with storage.sole_writer(folder), lean_torch():
            if run not in Run.all_in(folder):
                raise InputError(f"{folder}: another command has just replaced this run.")
            last = run.last_checkpoint() or Checkpoint(0, [], {}, {})
            if last.steps and run.is_replacement:
                run = run.move_up()
            if not run.is_finished:
                model = build_model(run.scenario, run.settings, last.steps)
                if last.steps:
                    _restore(model, last, run)
                _learn(model, run, last)
    policy: LearnedPolicy = load_policy(folder)
    return policy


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

    def __init__(self, run: Run, last: Checkpoint, advance: Callable[[float], None]):
        super().__init__()
        self.run, self.advance, self.curve = run, advance, list(last.curve)
        self.first = self.saved = self.shown = last.steps
        self.interval = run.settings.total_steps / run.settings.checkpoints

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        steps = self.model.num_timesteps
        self.advance(steps - self.shown)
        self.shown = steps
        if self.run.settings.algo == "dqn":
            self.model.gradient_steps = int(steps - self.first >= self.model.learning_starts)
        elif (settings := self.run.settings).entropy_falls:
            self.model.ent_coef = settings.entropy * (1 - steps / settings.total_steps)
        if steps // self.interval > self.saved // self.interval:
            self._save()

    def _on_training_end(self) -> None:
        self._save()

    def _save(self) -> None:
        scenario, settings, network = self.run.scenario, self.run.settings, self.model.policy
        self.saved = self.model.num_timesteps
        horizon = CURVE_STEPS if scenario.steps_until(TAIL_WEIGHT) > CURVE_STEPS else None
        seeds = seed_sequence(settings.seed, MONITORING)
        episodes = draw_episodes(scenario, settings.curve_episodes, seeds, horizon)
        weights = {name: value.numpy() for name, value in network.state_dict().items()}
        policy = policy_of(weights, scenario, settings)
        if settings.algo == "recurrent-ppo":
            policy = DirectPlayer(Caller(policy, True), scenario, "events")
        figure, sign = ("value", -1) if why_no_regret(scenario) else ("regret", 1)
        control = InnovationControl(False) if figure == "value" else NoControl()
        each = (
            sign * Rollout(policy, scenario, episodes, True, control).run("Measuring", 1)["regret"]
        )
        point = {figure: float(each.mean()), f"{figure}_se": standard_error(each)}
        self.curve.append({"steps": self.saved, **point, "horizon": horizon})
        moments = {
            f"{number}/{name}": value.numpy()
            for number, state in network.optimizer.state_dict()["state"].items()
            for name, value in state.items()
        }
        self.run.save(Checkpoint(self.saved, self.curve, weights, moments))
        self.logger.record(f"eval/{figure}", point[figure])
        self.logger.dump(self.saved)
        if self.run.is_replacement:
            self.logger.close()
            self.run = self.run.move_up()
            _open_logs(self.model, self.run)


def _restore(model: Any, checkpoint: Checkpoint, run: Run) -> None:
    try:
        model.policy.load_state_dict(
            {k: torch.from_numpy(w) for k, w in checkpoint.weights.items()}
        )
    except RuntimeError:
        raise InputError(
            f"{run.folder}: its weights do not fit its settings and scenario."
        ) from None
    optimizer = model.policy.optimizer.state_dict()
    for key, value in checkpoint.optimizer.items():
        number, name = key.split("/")
        optimizer["state"].setdefault(int(number), {})[name] = torch.from_numpy(value)
    model.policy.optimizer.load_state_dict(optimizer)
    model.num_timesteps = checkpoint.steps


def _open_logs(model: Any, run: Run) -> None:
    logs = str(run.folder / "tensorboard")
    model.set_logger(Logger(logs, [TensorBoardOutputFormat(logs)]))


def _learn(model: Any, run: Run, last: Checkpoint) -> None:
    settings = run.settings
    description = f"Training {settings.algo} on {run.scenario.label}"
    with progress.task(description, settings.total_steps) as advance:
        advance(last.steps)
        _open_logs(model, run)
        try:
            model.learn(
                settings.total_steps - last.steps,
                _Checkpoints(run, last, advance),
                log_interval=100 if settings.algo == "dqn" else 5,
                reset_num_timesteps=False,
            )
        finally:
            model.logger.close()
