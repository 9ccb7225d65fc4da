"""A compiled rule gives what its Python function gives, or hands over to it with a warning."""

import enum
import math
import pickle
import random
import sys
import types
import warnings

import gymnasium as gym
import numpy as np
import pytest

import aoi_gym
from aoi_gym import AoIGymWarning, InputError, Scenario, index_policy
from aoi_gym.simulation.service_map import measure_service_map
from helpers import aoi, latency, measure

PAIR = Scenario([aoi(1, 0.9), aoi(1, 0.3, weight=20)])
QUEUED = Scenario([aoi(1, 0.9), latency(0.3, 0.5)])
Mode = enum.Enum("Mode", "WEIGHTED PLAIN")
WEIGHTS = [1.0, 20.0]


def by_enum(user, mode=Mode.WEIGHTED):
    return user.weight * user.aoi if mode is Mode.WEIGHTED else user.aoi


def wraps_at(number, limit):
    """1 in Python. On machine integers it is -1 from `limit` to twice that."""
    return 1 if number * (2**63 // limit + 1) > 0 or number == 0 else -1


DIFFERENT = {
    "enum": (PAIR, by_enum),
    "getattr": (PAIR, lambda user, field="saving": user.aoi + user.weight * getattr(user, field)),
    "pow": (PAIR, lambda user: -pow(user.aoi, -1) / user.weight),
    "overflow": (PAIR, lambda user: user.weight * pow(2, 10 * user.aoi)),
    "list": (PAIR, lambda user: (WEIGHTS * 2)[user.position] + user.aoi),
    # Each of these differs in under one slot in 1,000.
    "rare age": (PAIR, lambda user: user.aoi * wraps_at(user.aoi, 22)),
    "one rare age": (PAIR, lambda u: u.aoi * (wraps_at(22, 22) if u.aoi == 22 else 1)),
    "rare backlog": (QUEUED, lambda u: 0.5 if u.is_aoi else wraps_at(u.backlog, 9)),
    "last slots": (PAIR, lambda user: user.aoi * wraps_at(user.slot, 1999)),
}


def run(scenario, policy, **options):
    return measure(scenario, policy, 32_000, warmup=0, **options)


def plain(function, scenario=PAIR):
    return index_policy(function, compiled=False)(scenario)


# Each rule is compiled anew, so one stands for them all in the quick tests.
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "rare age" else pytest.mark.slow) for n in DIFFERENT]
)
def test_a_rule_that_differs_when_compiled_gives_pythons_result_from_the_start(name):
    scenario, function = DIFFERENT[name]
    with pytest.warns(AoIGymWarning, match="when compiled, but .* in Python, for user"):
        result = run(scenario, index_policy(function)(scenario))
    assert result == run(scenario, plain(function, scenario))


def actions(policy):
    env, taken = gym.make("AoIScheduling-v0", scenario=QUEUED), []
    observation, _ = env.reset(seed=0)
    for _ in range(100):
        taken.append(int(policy.predict(observation)[0]))
        observation, *_ = env.step(taken[-1])
    return taken


@pytest.mark.parametrize(
    "use",
    [
        actions,
        lambda policy: aoi_gym.trajectory(QUEUED, policy).served.tolist(),
        lambda policy: measure_service_map(QUEUED, policy).counts.tolist(),
        lambda policy: policy.predict(np.tile(policy.network.template + 1, (600, 1)))[0].tolist(),
    ],
    ids=["predict", "trajectory", "service map", "large batch"],
)
def test_every_use_of_a_rule_is_checked(use, monkeypatch):
    def rule(user):
        return 0.0 if user.is_aoi else user.luck - 0.5 + pow(user.slot + 1, -1)

    monkeypatch.setattr("aoi_gym.simulation.service_map._SAMPLES", 6400)
    monkeypatch.setattr("aoi_gym.simulation.service_map.default_warmup", lambda _: 50)
    with pytest.warns(AoIGymWarning, match="when compiled"):
        found = use(index_policy(rule)(QUEUED))
    assert found == use(plain(rule, QUEUED))
    with pytest.raises(InputError, match=r"when compiled.*compiled=False"):
        use(pickle.loads(pickle.dumps(index_policy(rule, compiled=True)(QUEUED))))


@pytest.mark.slow
def test_rounding_is_harmless_until_it_changes_a_choice():
    single = np.array([0.1, 0.7], np.float32)  # Python multiplies in single precision
    rule = index_policy(lambda user: single[user.position] * user.aoi**1.5, compiled=True)
    assert run(PAIR, rule(PAIR)) == run(PAIR, plain(rule.function))

    def tied(user):
        return float(single[0] * (3.0 + 1e-9 * user.position))

    with pytest.warns(AoIGymWarning, match="when compiled"):
        assert run(PAIR, index_policy(tied)(PAIR)) == run(PAIR, plain(tied))


def test_an_error_that_the_compiled_rule_would_hide_is_raised():
    rule = index_policy(lambda user: user.aoi if math.sqrt(22 - user.aoi) != 9 else 0)
    with pytest.warns(AoIGymWarning), pytest.raises(InputError, match=r"aoi 23.*ValueError"):
        run(PAIR, rule(PAIR))


def stateful_rules():
    counts, history, rare, calls = {"n": 0.0}, [0], {"n": 0.0}, 0

    def in_a_dict(user):
        counts["n"] += 1
        return counts["n"] % 3

    def in_a_list(user):
        history.append(user.aoi)
        return history[-2]

    def by_another_name(user):
        alias = rare
        if user.aoi == 12:
            alias["n"] += 1
        return user.aoi + alias["n"] % 2 * user.position

    def in_a_variable(user):
        nonlocal calls
        calls += 1
        return calls % 3

    rules = in_a_dict, in_a_list, by_another_name, in_a_variable
    return rules, lambda: (counts, history, rare, calls)


@pytest.mark.parametrize("number", range(4))
def test_a_rule_that_keeps_state_is_shown_the_way_and_is_called_no_more_often(number):
    (rules, state), (twins, expected) = stateful_rules(), stateful_rules()
    with pytest.warns(AoIGymWarning, match="state.*a class with predict"):
        result = measure(PAIR, index_policy(rules[number])(PAIR), 3200, warmup=0)
    with warnings.catch_warnings(action="ignore"):
        assert result == measure(PAIR, plain(twins[number]), 3200, warmup=0)
    assert state() == expected() != stateful_rules()[1]()
    with pytest.raises(InputError, match="a class with predict"):
        index_policy(rules[number], compiled=True)(PAIR)


GENERATOR, draw = np.random.default_rng(0), random.random


@pytest.mark.parametrize("compiled", [None, False])
@pytest.mark.parametrize(
    "rule",
    [
        lambda user: np.random.rand(),
        lambda user: random.random(),
        lambda user: draw(),
        lambda user: GENERATOR.random(),
    ],
)
def test_a_rule_with_its_own_random_numbers_is_shown_luck(rule, compiled):
    with pytest.warns(AoIGymWarning, match=r"random numbers.*user\.luck"):
        assert not index_policy(rule, compiled=compiled)(PAIR).compiled


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compiled", [True, False])
def test_a_policy_built_in_a_loop_keeps_its_values(compiled, monkeypatch):
    monkeypatch.setitem(sys.modules, "knobs", knobs := types.ModuleType("knobs"))
    table, holder, policies = {"shift": 0}, types.SimpleNamespace(shift=0), []

    def rule(user):
        target = favourite + knobs.shift + table["shift"] + holder.shift
        return -abs(user.position - target)

    scenario = Scenario([aoi(1, 1)] * 5)
    for favourite in (0, 1):
        knobs.shift = favourite
        if compiled:  # plain Python shares objects with its author
            table["shift"] = holder.shift = favourite
        policies.append(index_policy(rule, compiled=compiled)(scenario))
    observation, _ = gym.make("AoIScheduling-v0", scenario=scenario).reset(seed=0)
    for built in (policies, pickle.loads(pickle.dumps(policies))):
        assert [policy.predict(observation)[0] for policy in built] == [0, 4 if compiled else 2]
