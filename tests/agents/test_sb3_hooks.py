"""The private parts of SB3 that agents/sb3/base_class.py relies on still do what it expects."""

import re

import numpy as np
import pytest
from stable_baselines3.common.logger import Logger

from aoi_gym import load_scenario
from aoi_gym.agents.hyperparameters import make_settings
from aoi_gym.agents.sb3.dqn import SchedulingDQN
from aoi_gym.agents.sb3.ppo import SchedulingPPO
from aoi_gym.agents.sb3.training_env import TrainingEnv
from helpers import ROOT

LEARNERS = {"ppo": SchedulingPPO, "dqn": SchedulingDQN}


def learner(algo):
    scenario = load_scenario("paper")
    settings = make_settings(scenario, algo, {"steps": 1024, "n_envs": 4, "batch_size": 32})
    model = LEARNERS[algo](TrainingEnv(scenario, settings, 0), settings)
    model.set_logger(Logger(None, []))
    return model


@pytest.mark.parametrize("algo", LEARNERS)
def test_a_stage_keeps_the_envs_and_follows_the_whole_runs_rate(algo):
    model = learner(algo)
    for _ in range(2):
        model.learn(256, reset_num_timesteps=False)
    assert (model.training_env.arrays()["clocks/slot"] == 1 + 512 // 4).all()
    left = 1 - (512 - model.rollout_steps) / 1024
    rate = model.policy.optimizer.param_groups[0]["lr"]
    assert rate == pytest.approx(left * model.settings.learning_rate)


def test_dqn_acts_through_explore_on_the_refreshed_observations(monkeypatch):
    model, shown, seen = learner("dqn"), [], []
    refresh, explore = model.training_env.refresh, model.explore
    monkeypatch.setattr(model.training_env, "refresh", lambda: shown.append(refresh()) or shown[-1])
    monkeypatch.setattr(model, "explore", lambda rows: seen.append(rows) or explore(rows))
    model.learn(model.rollout_steps, reset_num_timesteps=False)
    assert len(seen) == model.settings.train_freq
    assert np.array_equal(seen[0], shown[0])
    assert np.array_equal(model.latest, model.replay_buffer.next_observations[len(seen) - 1])


def test_ppo_has_no_layers_but_ours():
    assert {name.split(".")[0] for name in learner("ppo").policy.state_dict()} == {
        "scorer",
        "critic",
    }


def test_no_other_file_names_a_private_part_of_sb3():
    models = [learner(algo) for algo in LEARNERS]
    parts = [*models, *(model.policy for model in models), models[0].rollout_buffer]
    bases = {base for part in parts for base in type(part).__mro__}
    theirs = {name for b in bases if "stable_baselines3" in b.__module__ for name in vars(b)}
    private = {name for name in theirs if re.fullmatch(r"_[a-z]\w+", name)} | {"_last_obs"}
    for file in (ROOT / "agents").rglob("*.py"):
        named = private & set(re.findall(r"\w+", file.read_text()))
        assert bool(named) == (file.name in ("base_class.py", "per_user_policy.py")), (
            file.name,
            named,
        )
