"""The policy `generalist`: its compiled net, its paired rollouts and the shipped weights."""

import dataclasses
import warnings

import numpy as np
import pytest

import aoi_gym
from aoi_gym import AoIGymWarning, GilbertElliott, Scenario, Trace
from aoi_gym.agents.archive import read_archive
from aoi_gym.agents.generalist.hypernetwork import first_weights, log_bids
from aoi_gym.agents.generalist.policy import WEIGHTS, LearnedBids
from aoi_gym.agents.generalist.rollouts import play_pairs
from helpers import aoi, latency, measure, throughput
from references import OPTIMA

KEYS = np.array([1, 2], np.uint64)


def test_the_shipped_weights_are_small_and_saw_only_training_networks():
    note = read_archive(WEIGHTS).note
    assert WEIGHTS.stat().st_size < 1_000_000
    assert (note["family"]["networks"], "from" in note) == (0, False)
    assert note["kept"]["steps"] > 0  # not the first weights, which equal a rule


@pytest.mark.parametrize("name", ["mixed", "energy", "hidden", "multichannel"])
def test_the_compiled_scores_equal_those_that_training_fits(name):
    policy = aoi_gym.make_policy("generalist", name, calibration=0)
    pairs = play_pairs(policy, 50_000, 100, KEYS)
    is_user = pairs.outcomes["users"] < len(policy.context)
    sides, users = pairs.policy_state[is_user], pairs.outcomes["users"][is_user]
    assert len(users) > 50
    expected = log_bids(policy.weights, policy.context[users], sides["inputs"])
    assert sides["log_bid"] == pytest.approx(expected, abs=1e-4)


def test_a_paired_rollouts_advantage_equals_its_closed_form():
    # Two equal users on perfect channels take turns, at ages 1 and 2. Serving the fresher one
    # instead gives ages 1 and 3 for one slot, and then the same turns: an advantage of exactly 1.
    weights = first_weights(0)
    weights["context.last_bias"] *= 0.1  # flat bids make every decision close
    pairs = play_pairs(LearnedBids(Scenario([aoi(1, 1)] * 2), weights), 20_000, 100, KEYS)
    assert pairs.outcomes["advantage"][1:] == pytest.approx(1, abs=0.01)
    assert len(pairs.outcomes) == 100


def test_its_decisions_come_from_the_weights():
    policy = aoi_gym.make_policy("generalist", "paper")
    blank = {name: 0 * array for name, array in policy.weights.items()}
    assert measure("paper", policy).cost == pytest.approx(OPTIMA[0.2, 2], rel=0.01)
    assert not measure("paper", LearnedBids("paper", blank), 100_000).constraints_met


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multichannel", "nonlinear", "energy", "age-limits", "hidden"])
def test_it_is_near_the_optimum_of_presets_beyond_the_paper(name):
    (result,) = aoi_gym.evaluate(name, "generalist").results
    assert (result.constraints_met, result.gap_to) == (True, "optimum")
    assert -0.005 < result.gap < 0.03


def test_the_unit_of_the_cost_changes_nothing():
    scenario = aoi_gym.load_scenario("mixed")
    users = [
        user if user.is_constraint else dataclasses.replace(user, weight=1024 * user.weight)
        for user in scenario.users
    ]
    plain, scaled = (measure(each, "generalist", 400_000) for each in (scenario, Scenario(users)))
    assert scaled.cost == pytest.approx(1024 * plain.cost, rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    "users",
    [
        [aoi(0.5, 0.7)],
        [latency(0.3, 0.8)],
        [throughput(0.3, 0.8), latency(0.2, 0.9, 3)],
        [aoi(1, Trace(np.arange(50) % 5 > 0)), throughput(0.2, 0.9)],
    ],
)
@pytest.mark.filterwarnings("ignore::aoi_gym.AoIGymWarning")
def test_it_matches_whittle_on_shapes_that_the_generator_never_draws(users):
    ours, theirs = (measure(Scenario(users), name, 800_000) for name in ("generalist", "whittle"))
    assert ours.constraints_met
    assert ours.cost <= 1.02 * theirs.cost


@pytest.mark.parametrize(
    ("users", "named"),
    [
        ([aoi(1, 0.9)] * 400, "the number of users is 400"),
        ([aoi(1, 0.01), aoi(1, 0.9)], "a chance of success is 0.01"),
        ([aoi(1, 0.9, weight=1e5), aoi(1, 0.9)], "the largest weight over the smallest is 100,000"),
        ([aoi(1, 0.9), throughput(0.998, 1)], "the share of the slots that the load leaves"),
        ([aoi(1, GilbertElliott(0.9, 0.3, 1e-3, 1e-3))] * 2, "a channel's state lasts is 500"),
    ],
)
def test_it_names_the_quantity_that_is_far_outside_its_training(users, named):
    with pytest.warns(AoIGymWarning, match=named):
        aoi_gym.make_policy("generalist:calibration=0", Scenario(users))


@pytest.mark.parametrize("name", sorted({*aoi_gym.PRESETS} - {"battery", "aoii", "deadline"}))
def test_no_preset_is_far_outside(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        aoi_gym.make_policy("generalist:calibration=0", name)
    assert not caught
