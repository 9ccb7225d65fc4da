"""The training loop: learn for a stage, validate, write a checkpoint, and repeat."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from aoi_gym.agents import glimpses, runs
from aoi_gym.agents.archive import CHECKPOINT_VERSION, Archive, Arrays, section, write_archive
from aoi_gym.agents.dqn import SchedulingDQN
from aoi_gym.agents.habits import with_habits
from aoi_gym.agents.inference import HABITS
from aoi_gym.agents.learner import Learner
from aoi_gym.agents.ppo import SchedulingPPO
from aoi_gym.agents.practice import PracticeEnv
from aoi_gym.agents.settings import DQNSettings, PPOSettings
from aoi_gym.agents.validation import best_point, curve_point, validate
from aoi_gym.dynamics.streams import Purpose, stream_keys
from aoi_gym.simulation.statistics import Result
from aoi_gym.storage import write_csv

_LOGGED_USERS = 30
_NEVER = 2**62  # SB3's own log waits for `_log`


class Trainer:
    """Each stage is seeded by the steps before it, so resuming needs no generator's state."""

    def __init__(self, run: runs.Run, checkpoint: Archive | None) -> None:
        self._run = run
        self.curve: list[dict[str, Any]] = []
        self._best: Arrays = {}
        self._glimpses: list[dict[str, Any]] = []
        env, settings = PracticeEnv(run.scenario, run.settings, run.seed), run.settings
        with _seeded(run.seed, 0):
            assert isinstance(settings, PPOSettings | DQNSettings)
            self._model: Learner = (
                SchedulingPPO(env, settings)
                if isinstance(settings, PPOSettings)
                else SchedulingDQN(env, settings)
            )
        if checkpoint:
            self._restore(checkpoint)
            self._publish()

    def stages(self, on_steps: Callable[[int], None]) -> Iterator[dict[str, Any]]:
        """Train to the end, and yield each point of the curve once it is on disk."""
        run, model = self._run, self._model
        total = math.ceil(run.settings.steps / model.rollout_steps)
        ends = np.unique(np.ceil(np.linspace(0, total, run.settings.validations + 1)))
        logger = Logger(None, [TensorBoardOutputFormat(str(run.folder / runs.LOG_FOLDER))])
        model.set_logger(logger)

        def report(*_: Any) -> bool:
            on_steps(model.num_timesteps)
            learned = (model.num_timesteps - 1) // model.rollout_steps * model.rollout_steps
            if not self.curve and glimpses.is_due(self._glimpses, learned):
                weights = _to_arrays(model.scorer.state_dict())
                self._glimpses.append(glimpses.glimpse(run, weights, learned))
            return True

        try:
            for end in ends.astype(int) * model.rollout_steps:
                if end <= model.num_timesteps:
                    continue
                with _seeded(run.seed, model.num_timesteps + 1) as rng:
                    model.practice.rng, remaining = rng, int(end) - model.num_timesteps
                    model.learn(remaining, report, log_interval=_NEVER, reset_num_timesteps=False)
                result = self._validate_and_save()
                _log(logger, result, model.num_timesteps)
                yield self.curve[-1]
        finally:
            logger.close()

    def _validate_and_save(self) -> Result:
        run, env = self._run, self._model.practice
        network, slots = _to_arrays(self._model.scorer.state_dict()), run.settings.validation_slots
        slots //= 2 if env.queues.are_slow else 8  # of calibration
        weights = with_habits(run.scenario, env.queues, network, env.centre, slots, run.seed)
        result, levels = validate(run, weights), weights[HABITS[0]]
        self.curve.append(curve_point(run.scenario, self._model.num_timesteps, result, levels))
        env.follow(levels)
        if best_point(self.curve) is self.curve[-1]:
            self._best = weights
        optimiser = self._model.policy.optimizer.state_dict()["state"]
        sections = {
            "best": self._best,
            "policy": _to_arrays(self._model.policy.state_dict()),
            "env": self._model.practice.arrays(),
            **{f"optimiser/{index}": _to_arrays(state) for index, state in optimiser.items()},
        }
        arrays = {f"{name}/{key}": a for name, part in sections.items() for key, a in part.items()}
        note = {**self._note(), "format_version": CHECKPOINT_VERSION}
        write_archive(self._run.folder / runs.CHECKPOINT_FILE, arrays, note)
        self._publish()
        return result

    def _note(self) -> dict[str, Any]:
        progress = {"curve": self.curve, "kept": best_point(self.curve), "glimpses": self._glimpses}
        return self._run.identity() | progress

    def _publish(self) -> None:
        """Write the files that follow from the checkpoint."""
        note = self._note()
        write_archive(self._run.folder / runs.POLICY_FILE, self._best, note)
        rows = [{**point, "kept": point is note["kept"]} for point in self.curve]
        write_csv(self._run.folder / runs.CURVE_FILE, rows)

    def _restore(self, checkpoint: Archive) -> None:
        arrays, model = checkpoint.arrays, self._model
        self.curve, self._best = checkpoint.note["curve"], section(arrays, "best")
        model.num_timesteps = self.curve[-1]["steps"]
        self._glimpses = checkpoint.note.get("glimpses", [])
        model.policy.load_state_dict(_to_tensors(section(arrays, "policy")))
        optimiser = model.policy.optimizer.state_dict()
        for index in optimiser["param_groups"][0]["params"]:
            if state := section(arrays, f"optimiser/{index}"):
                optimiser["state"][index] = _to_tensors(state)
        model.policy.optimizer.load_state_dict(optimiser)
        model.practice.restore(section(arrays, "env"), checkpoint.note["format_version"])


@contextmanager
def _seeded(seed: int, stage: int) -> Iterator[np.random.Generator]:
    """Seed the global generators that SB3 draws from, use one thread, and undo both after."""
    keys = stream_keys(seed, 3, Purpose.TRAINING, stage).tolist()
    threads, numpy_state = torch.get_num_threads(), np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        torch.set_num_threads(1)
        torch.manual_seed(keys[0])
        np.random.seed(keys[1] % 2**32)
        try:
            yield np.random.default_rng(keys[2])
        finally:
            torch.set_num_threads(threads)
            np.random.set_state(numpy_state)


def _to_arrays(tensors: dict[str, torch.Tensor]) -> Arrays:
    return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}


def _to_tensors(arrays: Arrays) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}


def _log(logger: Logger, result: Result, steps: int) -> None:
    metrics = {"validation/cost": result.cost, "validation/met": bool(result.constraints_met)}
    for user in result.users[:_LOGGED_USERS]:
        metrics[f"{user.kind}/{user.name}"] = getattr(user, user.kind)
    for name, value in metrics.items():
        if value is not None:
            logger.record(name, float(value))
    logger.dump(steps)
