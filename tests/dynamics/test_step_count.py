"""The count of env steps, against the calls of `step` that each test makes."""

import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import aoi_gym
from aoi_gym.step_count import counting_steps

ID = "aoi_gym:AoIScheduling-v0"


def step(env, times, action):
    env.reset()
    for _ in range(times):
        env.step(action)


def test_every_kind_of_env_is_counted_and_counts_nest():
    environment = dict(os.environ)
    with counting_steps() as outer:
        step(gym.make(ID), 7, 0)
        with counting_steps() as inner:
            step(gym.make(ID, scenario="multichannel"), 5, [0, 1])
            step(gym.make_vec(ID, 3, max_episode_steps=4), 10, [0] * 3)
            step(aoi_gym.AoISchedulingVecEnv(4, max_episode_steps=2), 6, np.zeros(4, int))
            assert inner() == 5 + 30 + 24
        assert outer() == 7 + 59
    assert dict(os.environ) == environment


@pytest.mark.slow
def test_envs_in_other_processes_are_counted_whenever_those_began():
    for times in (3, 5):  # the second time, the fork server is older than the count
        with counting_steps() as taken:
            env = gym.make_vec(ID, 1, "async", {"context": "forkserver"})  # as SB3's SubprocVecEnv
            step(env, times, [0])
            assert taken() == times
            env.close()
    with counting_steps() as outer:
        with counting_steps():
            step(gym.make(ID), 1, 0)
            forked = gym.make_vec(ID, 2, "async", {"context": "fork"})
            step(forked, 4, [0, 0])
            forked.close()
            code = f"import gymnasium; e = gymnasium.make({ID!r}); e.reset(); e.step(0)"
            subprocess.run([sys.executable, "-c", code], check=True)
        assert outer() == 1 + 8 + 1
