"""The env under Stable-Baselines3, sb3-contrib and MO-Gymnasium."""

import gymnasium as gym
import mo_gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from mo_gymnasium import wrappers
from mo_gymnasium.wrappers.vector import MOSyncVectorEnv
from sb3_contrib import MaskablePPO
from stable_baselines3 import SAC
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import aoi_gym
from helpers import measure


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in gym.registry if name.startswith("AoISched")])
def test_sb3s_checker_has_no_complaint(name):
    assert check_env(gym.make(name), skip_render_check=False) is None


def test_native_vec_env_equals_dummy_vec_env_over_three_episodes():
    options = {"scenario": "bursty", "max_episode_steps": 15}
    native = aoi_gym.AoISchedulingVecEnv(3, **options)
    dummy = DummyVecEnv([lambda: gym.make("AoIScheduling-v0", **options)] * 3)
    for env in (native, dummy):
        env.seed(4)
    assert np.array_equal(native.reset(), dummy.reset())
    for actions in np.random.default_rng(0).integers(6, size=(45, 3)):
        step = native.step(actions)
        assert data_equivalence(step, dummy.step(actions), exact=True)
    assert step[2].all()
    assert all(info["TimeLimit.truncated"] and "terminal_observation" in info for info in step[3])


@pytest.fixture
def vec_envs():
    """The native `VecEnv` and SB3's own, just reset with the same seeds."""
    pair = (
        aoi_gym.AoISchedulingVecEnv(3, "mixed"),
        DummyVecEnv([lambda: gym.make("AoIScheduling-Mixed-v0")] * 3),
    )
    for env in pair:
        env.seed(4)
        env.reset()
    return pair


@pytest.mark.parametrize("indices", [None, 1, [2, 0], [-1]])
def test_get_attr_gives_each_env_its_own_value(vec_envs, indices):
    def read(env):
        masks = env.get_attr("action_masks", indices)
        env.step(np.arange(3))
        return {
            "masks": [mask() for mask in masks],
            "called": env.env_method("action_masks", indices=indices),
            "draws": [generator.random() for generator in env.get_attr("np_random", indices)],
            "seeds": env.get_attr("np_random_seed", indices),
            "users": [len(scenario.users) for scenario in env.get_attr("scenario", indices)],
            "has": [env.has_attr(name) for name in ("action_masks", "num_envs", "step_wait")],
        }

    assert data_equivalence(*map(read, vec_envs), exact=True)


def test_set_attr_reaches_only_the_chosen_envs(vec_envs):
    for env in vec_envs:
        env.set_attr("label", str.upper)
        env.set_attr("label", str.title, [1])
        assert env.env_method("label", "ab") == ["AB", "Ab", "AB"]
        env.set_attr("np_random", np.random.default_rng(9), [0, 2])
        assert env.get_attr("np_random_seed") == [-1, 5, -1]
        with pytest.raises(IndexError):
            env.set_attr("label", 0, [3])
    for actions in np.random.default_rng(0).integers(10, size=(30, 3)):
        assert data_equivalence(*(env.step(actions) for env in vec_envs), exact=True)


@pytest.mark.parametrize("name", ["scenario", "reward", "max_episode_steps", "action_masks"])
def test_set_attr_refuses_what_it_could_not_change(name):
    with pytest.raises(aoi_gym.InputError, match=name):
        aoi_gym.AoISchedulingVecEnv(2).set_attr(name, 5)


def test_np_random_seed_replays_an_unseeded_vec_env():
    env, plain = aoi_gym.AoISchedulingVecEnv(2), gym.make("AoIScheduling-v0")
    env.reset()
    plain.reset(seed=env.get_attr("np_random_seed")[1])
    for _ in range(50):
        assert np.array_equal(env.step(np.array([0, 0]))[0][1], plain.step(0)[0])


def test_the_vec_env_names_an_unused_reset_option():
    env = aoi_gym.AoISchedulingVecEnv(2)
    env.set_options([{}, {"level": 1}])
    with pytest.warns(aoi_gym.AoIGymWarning, match="'level'"):
        env.reset()


@pytest.mark.parametrize("name", ["pi_h", "pi_vw", "pi_rd", "ppo"])
def test_evaluate_policy_gives_the_return_of_a_plain_loop(name):
    env = gym.make("AoIScheduling-v0", max_episode_steps=300)
    policy, observation, total = aoi_gym.make_policy(name), env.reset(seed=1)[0], 0
    for _ in range(300):
        observation, reward, *_ = env.step(policy.predict(observation)[0])
        total += reward
    vector = DummyVecEnv([lambda: Monitor(env)])
    vector.seed(1)
    assert evaluate_policy(aoi_gym.make_policy(name), vector, 1)[0] == pytest.approx(total)


def test_a_maskable_model_is_evaluated_with_its_masks():
    model = MaskablePPO("MlpPolicy", aoi_gym.AoISchedulingVecEnv(4), n_steps=16, seed=0).learn(64)
    model.policy.action_net.bias.data[-1] = 100  # it would always idle
    users = measure("paper", model, 1600, warmup=0).users
    assert sum(user.slot_share for user in users) == pytest.approx(1)


def test_sac_trains_on_scores():
    env = aoi_gym.ScoreActions(gym.make("AoIScheduling-v0"))
    model = SAC("MlpPolicy", env, learning_starts=50, batch_size=16, seed=0)
    before = model.actor.mu.weight.detach().clone()
    model.learn(100)
    assert model.actor.mu.weight.isfinite().all()
    assert not model.actor.mu.weight.equal(before)


def test_the_best_score_among_useful_users_is_served():
    env = aoi_gym.ScoreActions(gym.make("AoIScheduling-v0"))
    env.reset(seed=0)
    chosen = set()
    for _ in range(100):
        has_packet = env.unwrapped.action_masks()[1]
        chosen.add((bool(has_packet), env.action(np.array([-1, 1, 0]))))
        env.step(np.array([-1, 1, 0]))
    assert chosen == {(True, 1), (False, 2)}


def test_mo_gymnasiums_wrappers_accept_the_vector_reward():
    def make():
        return mo_gymnasium.make("aoi_gym:MOAoIScheduling-v0", max_episode_steps=50)

    weights = np.array([1, 2, 3])
    env = wrappers.LinearReward(wrappers.MORecordEpisodeStatistics(make()), weights)
    normalised, batch = wrappers.MONormalizeReward(make(), idx=0), MOSyncVectorEnv([make] * 2)
    for each in (env, normalised, batch):
        each.reset(seed=0)
    total = np.zeros(3)
    for action in np.arange(50) % 3:
        _, reward, _, _, info = env.step(action)
        expected = [-info["aoi"][0], -info["backlog"][1] / 0.2, info["delivered"][2]]
        assert reward == pytest.approx(weights @ expected)
        assert info["vector_reward"] in env.unwrapped.reward_space
        assert batch.step([action] * 2)[1][0] == pytest.approx(expected)
        assert normalised.step(action)[1][1:] == pytest.approx(expected[1:])
        total += expected
    assert info["episode"]["r"] == pytest.approx(total)
