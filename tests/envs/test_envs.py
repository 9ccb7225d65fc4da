"""The env's contract with Gymnasium. It needs no torch, so it also runs on RLlib's versions."""

import copy
import functools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.wrappers import RecordEpisodeStatistics, RenderCollection

import aoi_gym
from aoi_gym import InputError, Scenario, Trace
from helpers import aoi, latency, throughput

IDS = [name for name in gym.registry if name.startswith("AoIScheduling")]


def test_each_preset_has_an_id():
    names = {gym.make(name).unwrapped.scenario.name for name in IDS}
    assert names == set(aoi_gym.PRESETS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", IDS)
def test_gymnasiums_checker_has_no_complaint(name, capsys):
    check_env(gym.make(f"aoi_gym:{name}").unwrapped)
    assert "(● " in capsys.readouterr().out  # it has tried the human mode too


def test_episodes_are_truncated_and_never_terminated():
    env = RecordEpisodeStatistics(gym.make("AoIScheduling-v0", max_episode_steps=20))
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(20)]
    assert [step[2:4] for step in steps] == [(False, False)] * 19 + [(False, True)]
    assert steps[-1][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))
    assert steps[-1][4]["episode"]["l"] == 20


@pytest.mark.parametrize("mode", ["sync", pytest.param("async", marks=pytest.mark.slow)])
def test_native_vector_env_equals_gymnasiums_over_three_episodes(mode):
    make = functools.partial(
        gym.make_vec, "aoi_gym:AoIScheduling-v0", 3, scenario="bursty", max_episode_steps=15
    )
    native = make()
    plain = make(
        vectorization_mode=mode, vector_kwargs={"context": "spawn"} if mode == "async" else {}
    )
    assert type(native).__name__ == "AoISchedulingVectorEnv"
    assert native.metadata["autoreset_mode"] == plain.metadata["autoreset_mode"]
    assert data_equivalence(native.reset(seed=5), plain.reset(seed=5), exact=True)
    truncations = 0
    for actions in np.random.default_rng(0).integers(6, size=(50, 3)):
        step = native.step(actions)
        assert data_equivalence(step, plain.step(actions), exact=True)
        assert np.array_equal(native.action_masks(), plain.call("action_masks"))
        truncations += step[3].sum()
    plain.close()
    assert truncations == 9


@pytest.mark.parametrize("limit", [1, 2, 9])
def test_partial_resets_stagger_the_episodes_as_in_gymnasiums_vector_env(limit):
    make = functools.partial(gym.make_vec, "AoIScheduling-v0", 4, max_episode_steps=limit)
    pair = make(), make(vectorization_mode="sync")
    for env in pair:
        env.reset(seed=5)
    random, staggered = np.random.default_rng(0), 0
    for turn in range(150):
        if turn % 13 == 4:
            mask = np.arange(4) == random.integers(4)
            native, plain = (env.reset(options={"reset_mask": mask})[0] for env in pair)
            assert np.array_equal(native, plain)
        actions = random.integers(4, size=4)
        native, plain = (env.step(actions) for env in pair)
        assert data_equivalence(native, plain, exact=True)
        staggered += 0 < native[3].sum() < 4
    assert staggered > 10


def test_batch_size_changes_nothing_and_episodes_differ():
    small, large = (gym.make_vec("AoIScheduling-v0", n, max_episode_steps=30) for n in (1, 50))
    small.reset(seed=7)
    large.reset(seed=0)
    rewards = np.array([(small.step([0])[1][0], large.step([0] * 50)[1][7]) for _ in range(61)])
    assert np.array_equal(*rewards.T)
    assert not np.array_equal(rewards[:30], rewards[31:])


@pytest.mark.parametrize("vector", [False, True])
def test_results_survive_later_steps(vector):
    env = gym.make_vec("AoIScheduling-v0", 2) if vector else gym.make("AoIScheduling-v0")
    action = [0, 1] if vector else 0
    kept = [env.reset(seed=0), env.step(action)]
    copies = copy.deepcopy(kept)
    for _ in range(5):
        env.step(action)
    assert data_equivalence(kept, copies, exact=True)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("vector", [False, True])
def test_a_copy_made_mid_episode_goes_on_alike(clone, vector):
    options = {"id": "AoIScheduling-Bursty-v0", "max_episode_steps": 20}
    env, action = (
        (gym.make_vec(num_envs=2, **options), [0, 1]) if vector else (gym.make(**options), 0)
    )
    env.reset(seed=3)
    for _ in range(10):
        env.step(action)
    twin = clone(env)
    assert data_equivalence(*([e.step(action) for _ in range(15)] for e in (env, twin)), exact=True)


def test_masks_mark_users_that_a_packet_could_reach():
    scenario = Scenario([aoi(0.3, 0.9), latency(0.1, Trace([1, 0, 1]))])
    env, read = gym.make("AoIScheduling-v0", scenario=scenario), aoi_gym.ObservationReader(scenario)
    observation, masks = env.reset(seed=0)[0], set()
    for _ in range(300):
        seen, mask = read(observation), env.unwrapped.action_masks()
        useful = (seen["backlog"] > 0) & (seen["success_now"] > 0)
        assert mask.tolist() == [*useful, not useful.any()]
        masks.add(tuple(mask))
        observation = env.step(mask.argmax())[0]
    assert len(masks) == 4


def test_a_users_own_reward_works_alone_and_in_a_batch():
    def reward(info):
        return -info["aoi"].max(axis=-1)

    env = gym.make("AoIScheduling-v0", reward=reward)
    batch = gym.make_vec("AoIScheduling-v0", 2, reward=reward)
    env.reset(seed=0)
    batch.reset(seed=0)
    assert [env.step(3)[1] for _ in range(3)] == [-1, -2, -3]
    assert [batch.step([3, 3])[1][1] for _ in range(3)] == [-1, -2, -3]


@pytest.mark.parametrize("action", [-1, 4, 0.5, "0", None])
def test_a_bad_action_is_refused_and_plays_no_slot(action):
    env, batch = gym.make("AoIScheduling-v0").unwrapped, gym.make_vec("AoIScheduling-v0", 2)
    env.reset(seed=0)
    batch.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    with pytest.raises(InputError, match="action"):
        batch.step([3, action])
    assert env.step(3)[4]["aoi"][0] == batch.step([3, 3])[4]["aoi"][0, 0] == 1


def test_observations_stay_in_their_space_when_nobody_is_served():
    env = gym.make_vec("AoIScheduling-v0", 1, max_episode_steps=-1)
    env.reset(seed=0)
    for _ in range(30_000):
        observation = env.step([3])[0]
    assert observation in env.observation_space
    assert aoi_gym.ObservationReader()(observation)["age"][0, 0] == 30_001


def test_text_shows_ages_backlogs_rates_and_who_was_served():
    scenario = Scenario([aoi(1, 1, name="[red]cam"), latency(0.1, 1), throughput(0.25, 1)])
    env = gym.make("AoIScheduling-v0", scenario=scenario, render_mode="ansi")
    env.reset(seed=0)
    for action in (2, 2, 2, 0):
        env.step(action)
    text = env.render()
    for part in ("slot 4: served [red]cam, delivered", "▁▂▃▄", "AoI 4", "rate 0.75, target 0.25"):
        assert part in text
    assert "backlog" in text


@pytest.mark.parametrize("preset", ["paper", "large"])
def test_frames_are_collected(preset):
    env = RenderCollection(gym.make("AoIScheduling-v0", scenario=preset, render_mode="rgb_array"))
    env.reset(seed=0)
    for action in range(4):
        env.step(action)
    frames = np.array(env.render())
    assert (len(frames), frames.shape[3], frames.dtype) == (5, 3, np.uint8)
    assert len({frame.tobytes() for frame in frames}) == 5
