"""PPO's and DQN's training loop: learn for a stage, validate, write a checkpoint, and repeat."""

import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from aoi_gym.agents import run_folders
from aoi_gym.agents.archive import Archive, Arrays, check_complete, section
from aoi_gym.agents.compiled_policy import CALIBRATED, OWN_GRAPH
from aoi_gym.agents.graphs.own_policy import make_agent
from aoi_gym.agents.hyperparameters import DQNSettings, PPOSettings, round_ends
from aoi_gym.agents.multipliers import calibrated
from aoi_gym.agents.own_network import OwnNet, graph_of
from aoi_gym.agents.sb3.base_class import Learner
from aoi_gym.agents.sb3.dqn import SchedulingDQN
from aoi_gym.agents.sb3.ppo import SchedulingPPO
from aoi_gym.agents.sb3.scales import Scales, fitted_scales, plain_scales
from aoi_gym.agents.sb3.torch_layers import SharedNet
from aoi_gym.agents.sb3.training_env import TrainingEnv
from aoi_gym.agents.training.checkpoints import Progress, seeded
from aoi_gym.agents.training.validation import curve_point, early_evaluation, validate
from aoi_gym.errors import InputError, located
from aoi_gym.scenario import Scenario
from aoi_gym.simulation.statistics import Result

_LOGGED_USERS = 30
_FIRST_LAYER = "first.weight", "first.bias"
_NEVER = 2**62  # SB3's own log waits for `_log`


class SB3Trainer:
    """Each stage is seeded by the steps before it, so resuming needs no generator's state."""

    def __init__(self, run: run_folders.Run, checkpoint: Archive | None) -> None:
        self._run, settings = run, run.settings
        assert isinstance(settings, PPOSettings | DQNSettings)
        self._early = checkpoint.note.get("glimpses", []) if checkpoint else []
        self._progress = Progress(run, checkpoint, glimpses=self._early)
        self.curve = self._progress.curve
        env = TrainingEnv(run.scenario, settings, run.seed, _scales(run.scenario, checkpoint))
        with seeded(run.seed, 0):
            self._model: Learner = (
                SchedulingPPO(env, settings)
                if isinstance(settings, PPOSettings)
                else SchedulingDQN(env, settings)
            )
        self._model.is_warm = run.start is not None
        if checkpoint:
            self._restore(checkpoint)
            self._progress.publish()
        elif run.start:
            self._begin_at(run.start.arrays)

    def stages(self, on_steps: Callable[[int], None]) -> Generator[dict[str, Any], None, None]:
        """Train to the end, and yield each point of the curve once it is on disk."""
        run, model = self._run, self._model
        rounds = np.ceil(np.array([0, *round_ends(run.settings)]) / model.rollout_steps)
        stages = np.linspace(rounds[:-1], rounds[1:], run.settings.validations + 1)
        ends = np.unique(np.ceil(stages))
        logger = Logger(None, [TensorBoardOutputFormat(str(run.folder / run_folders.LOG_FOLDER))])
        model.set_logger(logger)

        def report(*_: Any) -> bool:
            on_steps(model.num_timesteps)
            learned = (model.num_timesteps - 1) // model.rollout_steps * model.rollout_steps
            # At step 0, after the first update, and then each time the steps have tripled.
            due = max(3 * self._early[-1]["steps"], 1) if self._early else -math.inf
            if not self.curve and learned >= due:
                policy = make_agent(run.scenario, self._weights())
                self._early.append(early_evaluation(run, policy, learned))
            return True

        try:
            if run.start and not self.curve:
                _log(logger, self._validate_and_save(run.start.arrays), 0)
                yield self.curve[-1]
            for end in ends.astype(int) * model.rollout_steps:
                if end <= model.num_timesteps or self._progress.has_converged:
                    continue
                with seeded(run.seed, model.num_timesteps + 1) as rng:
                    model.training_env.rng, remaining = rng, int(end) - model.num_timesteps
                    model.learn(remaining, report, log_interval=_NEVER, reset_num_timesteps=False)
                result = self._validate_and_save()
                _log(logger, result, model.num_timesteps)
                yield self.curve[-1]
        finally:
            logger.close()

    def _weights(self) -> Arrays:
        """A user's own net is also stored as a graph, so that it runs without its code."""
        model = self._model
        weights = _to_arrays(model.scorer.state_dict())
        if isinstance(model.scorer, SharedNet):
            weights |= _to_arrays(dict(zip(_FIRST_LAYER, model.scorer.first_layer(), strict=True)))
        if isinstance(model.scorer, OwnNet):
            with located(f"network {model.settings.network}"):
                graph = graph_of(model.scorer, model.latest.numpy())
            weights[OWN_GRAPH] = np.frombuffer(graph, np.uint8)
        return weights

    def _check_same_net(self, weights: Arrays) -> Arrays:
        """Return the net's own arrays. A user's class may have changed since they were stored."""
        net = {key: a for key, a in weights.items() if key not in (*CALIBRATED, OWN_GRAPH)}
        shapes = {key: tensor.shape for key, tensor in self._model.scorer.state_dict().items()}
        if OWN_GRAPH in weights and shapes != {key: array.shape for key, array in net.items()}:
            raise InputError(
                f"the stored weights do not fit the network {self._model.settings.network}; "
                "give it as it was when they were trained",
                "network",
            )
        return net

    def _validate_and_save(self, start: Arrays | None = None) -> Result:
        run, env = self._run, self._model.training_env
        slots = run.settings.validation_slots
        slots //= 2 if env.queues.are_slow else 8  # of calibration
        weights = start or calibrated(
            env.queues, self._weights(), env.centre, slots, run.seed, env.scales.has_ceiling
        )
        result = validate(run, make_agent(run.scenario, weights))
        ratios, rows = weights.get(CALIBRATED[0], env.centre), run.scenario.constraints
        prices = env.scales.price_factors * [
            row.base_price * max(x, 1) ** row.power for row, x in zip(rows, ratios, strict=True)
        ]
        point = curve_point(run.scenario, self._model.num_timesteps, result, prices)
        env.follow(ratios)
        optimiser = self._model.policy.optimizer.state_dict()["state"]
        sections = {
            "policy": _to_arrays(self._model.policy.state_dict()),
            "env": env.arrays(),
            "scales": env.scales._asdict(),
            **{f"optimiser/{index}": _to_arrays(state) for index, state in optimiser.items()},
        }
        self._progress.save(point, np.array(result.replica_costs), weights, sections)
        return result

    def _begin_at(self, weights: Arrays) -> None:
        """PPO's critic is not among the weights that a run keeps, so it starts afresh."""
        net = _to_tensors(self._check_same_net(weights))
        for name, module in self._model.policy.named_modules():
            if name in ("scorer", "q_net.scorer", "q_net_target.scorer"):
                module.load_state_dict(net)
                if isinstance(module, SharedNet):
                    module.unfold()

    def _restore(self, checkpoint: Archive) -> None:
        arrays, model = checkpoint.arrays, self._model
        model.num_timesteps = self.curve[-1]["steps"]
        self._check_same_net(section(arrays, "best"))
        check_complete("best", section(arrays, "best"), model.scorer.state_dict())
        check_complete("policy", section(arrays, "policy"), model.policy.state_dict())
        model.policy.load_state_dict(_to_tensors(section(arrays, "policy")))
        optimiser = model.policy.optimizer.state_dict()
        # Adam has no state before its first step.
        parameters = model.policy.optimizer.param_groups[0]["params"] if model.num_timesteps else ()
        for index, parameter in enumerate(parameters):
            name = f"optimiser/{index}"
            if isinstance(model.scorer, OwnNet) and not section(arrays, name):
                continue  # a weight that is frozen or unused
            moments = {"step": torch.zeros(()), "exp_avg": parameter, "exp_avg_sq": parameter}
            check_complete(name, section(arrays, name), moments)
            optimiser["state"][index] = _to_tensors(section(arrays, name))
        model.policy.optimizer.load_state_dict(optimiser)
        model.training_env.restore(section(arrays, "env"), checkpoint.note["format_version"])


def _scales(scenario: Scenario, checkpoint: Archive | None) -> Scales:
    if checkpoint is None:
        return fitted_scales(scenario)
    plain, saved = plain_scales(scenario), section(checkpoint.arrays, "scales")
    if checkpoint.note["format_version"] < 3:
        return plain
    check_complete("scales", saved, plain._asdict())
    return Scales(*(saved[name] for name in Scales._fields))


def _to_arrays(tensors: dict[str, torch.Tensor]) -> Arrays:
    return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}


def _to_tensors(arrays: Arrays) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}


def _log(logger: Logger, result: Result, steps: int) -> None:
    metrics = {"validation/cost": result.cost, "validation/met": bool(result.constraints_met)}
    for user in result.users[:_LOGGED_USERS]:
        metrics[f"{user.kind}/{user.name}"] = getattr(
            user, "mean_cost" if user.measures else user.kind
        )
    for name, value in metrics.items():
        if value is not None:
            logger.record(name, float(value))
    logger.dump(steps)
