"""The simple baselines, and the one rule behind `predict` and the compiled simulator."""

import gymnasium as gym
import numpy as np
import pytest

import aoi_gym
from aoi_gym import GilbertElliott, InputError, Scenario, make_policy
from aoi_gym.comparison.registry import NAMES
from helpers import aoi, latency, measure, paper, throughput
from references import OPTIMA


class ThroughPredict:
    """Hides a built-in policy's compiled rule from the simulator."""

    def __init__(self, policy, streams):
        self._policy, self._first = policy, policy.new_memory(streams)

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return self._policy.predict(observation, state or self._first)


@pytest.mark.filterwarnings("ignore:pi_vw swings")
@pytest.mark.parametrize("name", NAMES)
def test_predict_on_observations_equals_the_compiled_run(name):
    from aoi_gym.dynamics.rng import Purpose, stream_keys

    policy = make_policy(name, "paper" if name == "optimal" else "bursty")
    hidden = ThroughPredict(policy, stream_keys(0, 32, Purpose.EVALUATION)[1::2])
    direct, seen = (measure(policy.scenario, p, 16_000, warmup=0) for p in (policy, hidden))
    assert seen == direct


def best_index_policy(scenario):
    results = [measure(scenario, name, 4_000_000) for name in ("whittle", "max_weight")]
    assert all(result.constraints_met for result in results)
    return min(result.cost for result in results)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "beta"), [point for point in OPTIMA if point[0] >= 0.1])
def test_index_policies_are_near_the_optimum(alpha, beta):
    assert best_index_policy(paper(alpha, beta)) <= OPTIMA[alpha, beta] * (1.03 if beta else 1.01)


@pytest.mark.slow
def test_index_policies_with_ten_users():
    assert best_index_policy("mixed-weighted") <= 66.9
    assert best_index_policy("mixed") <= 0.98 * 61.2


@pytest.mark.parametrize("name", ["round_robin", "random", "proportional_fair"])
def test_simple_policies_share_slots_evenly_among_users_with_packets(name):
    scenario = Scenario([throughput(0, 0.9), throughput(0, 0.3), latency(0.05, 1)])
    shares = [user.slot_share for user in measure(scenario, name, 1_000_000).users]
    assert shares == pytest.approx([0.475, 0.475, 0.05], abs=0.004)


@pytest.mark.parametrize("name", ["whittle", "max_weight", "proportional_fair"])
def test_channel_aware_policies_use_the_current_state(name):
    channel = GilbertElliott(1, 0, 0.3, 0.3)
    scenario = Scenario([throughput(0.1, channel), throughput(0.1, channel)])
    aware, blind = (
        sum(user.throughput for user in measure(scenario, policy, 1_000_000).users)
        for policy in (name, "pi_h")
    )
    assert (aware, blind) == pytest.approx((0.75, 0.5), abs=0.005)


@pytest.mark.parametrize("name", ["pi_h", "whittle", "max_weight", "optimal"])
@pytest.mark.parametrize(
    "users",
    [[aoi(0.5, 0.8)], [latency(0.3, 0.8)], [latency(0.3, 0.8, 2)], [throughput(0.5, 0.8)]],
    ids=["aoi", "weighted", "limited", "throughput"],
)
def test_any_kind_of_user_may_be_absent(name, users):
    assert measure(Scenario(users), name, 320_000).constraints_met


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:pi_vw swings")
def test_every_baseline_and_the_bound_run_on_large():
    comparison = aoi_gym.evaluate("large", slots=80_000, warmup=30_000)
    assert len(comparison.results) == 10
    for name in ("whittle", "max_weight"):
        assert comparison[name].gap == pytest.approx(0, abs=0.04)
        assert comparison[name].gap_to == "bound"


def test_episode_start_clears_a_policys_memory():
    env, policy = gym.make_vec("AoIScheduling-v0", 2), make_policy("round_robin")
    first, _ = env.reset(seed=0)
    first = np.tile(first[0], (2, 1))
    actions, state = policy.predict(first)
    later, _ = policy.predict(first, state, np.array([True, False]))
    assert later[0] == actions[0] != later[1]


def test_an_observation_of_another_scenario_is_refused():
    observation, _ = gym.make("AoIScheduling-Mixed-v0").reset(seed=0)
    with pytest.raises(InputError, match="same scenario"):
        make_policy("pi_h", "paper").predict(observation)
