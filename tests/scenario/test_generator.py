"""The generator's networks are valid, varied, and apart for each purpose."""

import warnings

import numpy as np
import pytest

from aoi_gym import InputError, compute_bounds, generate_scenario
from aoi_gym.scenario.generator import ARM_FAMILIES, FAMILIES, PURPOSES
from helpers import measure


@pytest.mark.parametrize("family", FAMILIES)
def test_networks_pass_every_check_of_feasibility(family):
    with warnings.catch_warnings(action="error"):
        networks = [generate_scenario(seed, family, purpose="tuning") for seed in range(40)]
    assert all(2 <= len(network.users) <= 50 and network.load <= 0.95 for network in networks)
    assert all(any(user.cost_weight for user in network.users) for network in networks)


def test_a_mixture_spans_the_whole_model():
    networks = [generate_scenario(seed, purpose="tuning") for seed in range(80)]
    users = [user for network in networks for user in network.users]
    assert len({user.age_function.form for user in users}) == 6
    limited = {row.measure for network in networks for row in network.constraints}
    assert limited == {"latency", "throughput", "age_cost", "attempts"}
    assert {getattr(user.success, "knowledge", None) for user in users} >= {"feedback", "previous"}
    assert {type(user.arrival).__name__ for user in users} >= {"Periodic", "OnOff", "float"}
    assert np.ptp(np.log10([user.weight for user in users])) > 1.9
    assert max(network.capacity for network in networks) > 1


def test_a_seed_repeats_and_purposes_differ():
    assert generate_scenario(3, users=5) == generate_scenario(3, users=5)
    assert len({generate_scenario(3, purpose=purpose) for purpose in PURPOSES}) == len(PURPOSES)


@pytest.mark.parametrize("options", [{"family": "heavy"}, {"users": 1}, {"purpose": "test"}])
def test_bad_arguments_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        generate_scenario(0, **options)


def test_the_ranges_reach_their_documented_ends():
    networks = [generate_scenario(seed, "paper", purpose="tuning") for seed in range(150)]
    users = [user for network in networks for user in network.users]
    sizes = [len(network.users) for network in networks]
    assert (min(sizes), max(sizes) >= 45) == (2, True)
    assert max(network.load for network in networks) > 0.92
    assert (min(user.success for user in users), max(user.success for user in users)) == (0.2, 1)
    arrivals = [user.mean_arrival for user in users if user.kind != "throughput"]
    assert (min(arrivals) < 0.005, max(arrivals)) == (True, 1)
    room = [user.max_latency / user.best_latency for user in users if user.max_latency]
    assert (min(room) < 1.5, max(room) > 20) == (True, True)


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_solver_finds_a_policy_that_meets_tight_limits(seed):
    network = generate_scenario(seed, "tight-limits", users=2, purpose="tuning")
    assert network.constraints
    assert compute_bounds(network).optimum


@pytest.mark.parametrize("family", ARM_FAMILIES)
def test_a_family_of_arms_is_repeatable_and_its_limit_can_be_met(family):
    first, again = (generate_scenario(3, family, users=3, purpose="tuning") for _ in range(2))
    assert first == again
    assert [user.kind for user in first.users] == ["arm", "arm", "aoi"]
    assert first.users[0].arm.name.startswith(family)
    assert measure(first, "max_weight", 1_600_000).constraints_met
