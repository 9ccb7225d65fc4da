"""The queues' conservation laws, against the programme with every set, and against optima."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import aoi_gym
from aoi_gym import Scenario, User
from aoi_gym.bounds.conservation import least_queue_cost
from aoi_gym.bounds.optimum import solve_optimum
from aoi_gym.bounds.relaxation import relax
from aoi_gym.experiments.suite.networks import load_networks


def with_every_set(queues):
    q, p = (np.array([getattr(x, key) for x in queues]) for key in ("arrival", "success"))
    r, sets = q / p, np.array(list(itertools.product([0, 1], repeat=len(queues)))[1:])
    load = sets @ r
    least = load + (sets @ (2 * q * (1 - p) / p**2 - r**2) + load**2) / (2 * (1 - load))
    limits = [(0, x.max_latency) for x in queues]
    return linprog([x.cost_weight for x in queues], -sets * r, -least, bounds=limits).fun


@pytest.mark.parametrize("seed", range(12))
def test_the_cutting_planes_reach_the_programme_with_every_set(seed):
    scenario = aoi_gym.generate_scenario(seed, "tight-limits", users=20, purpose="validation")
    queues = [user for user in scenario.users if user.kind == "latency"][:9]
    queues.append(User("latency", arrival=0.02, success=0.5, weight=3))
    assert least_queue_cost(queues)[0] == pytest.approx(with_every_set(queues), rel=1e-6)


def test_the_bound_on_tight_limits_is_the_reference_value():
    network = load_networks("tight-limits")[2]
    assert relax(network.scenario).bound == pytest.approx(145.0, abs=0.05)
    assert network.reference < 99  # version 1 keeps its own


def test_for_queues_alone_the_bound_and_its_multiplier_are_the_optimums():
    weighted = User("latency", arrival=0.2, success=0.8, weight=2)
    scenario = Scenario([weighted, User("latency", arrival=0.2, success=0.7, max_latency=2)])
    bound, optimum = relax(scenario), solve_optimum(scenario)
    assert bound.bound == pytest.approx(optimum.cost, rel=1e-3)
    assert bound.multipliers == pytest.approx(optimum.multipliers, rel=1e-2)
