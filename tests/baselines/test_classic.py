"""Max-age-first and the stationary randomised policy, against their closed forms."""

import numpy as np
import pytest

from aoi_gym import NotApplicableError, Scenario, make_policy
from helpers import aoi, latency, measure, throughput


def test_max_age_first_serves_in_turn_until_each_succeeds():
    success = np.array([0.5, 0.8, 1.0])
    mean, variance = np.sum(1 / success), np.sum((1 - success) / success**2)
    result = measure(Scenario([aoi(1, p) for p in success]), "max_age_first", 800_000)
    assert abs(result.cost - 3 * (mean + variance / mean + 1) / 2) < 2 * result.cost_ci95


@pytest.mark.parametrize("capacity", [1, 2])
def test_the_chances_follow_the_square_root_rule(capacity):
    weight, success = np.array([1, 2, 3, 2.0]), np.array([0.5, 0.9, 0.7, 0.6])
    users = [aoi(0.5, p, weight=w) for w, p in zip(weight, success, strict=True)]
    policy = make_policy("stationary_randomized", scenario := Scenario(users, capacity=capacity))
    chances = capacity * np.sqrt(weight / success) / np.sqrt(weight / success).sum()
    assert policy.chances == pytest.approx(chances, rel=1e-4)
    result = measure(scenario, policy, 800_000)
    assert abs(result.cost - weight @ (1 / (chances * success) + 1)) < 2 * result.cost_ci95


def test_limits_get_just_their_chance_and_a_budget_caps_it():
    users = [latency(0.2, 0.8, 4), throughput(0.09, 0.9), aoi(1, 1), aoi(1, 1, max_attempts=0.1)]
    policy = make_policy("stationary_randomized", Scenario(users))
    assert policy.chances == pytest.approx([0.5, 0.1, 0.3, 0.1], rel=1e-4)
    with pytest.raises(NotApplicableError, match=r"would need 1\.5 users"):
        make_policy("stationary_randomized", Scenario([latency(0.2, 0.8, 2)] * 2))
