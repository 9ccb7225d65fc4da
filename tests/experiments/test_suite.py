"""The suite's networks stay fixed, and only a run that meets its constraints can score."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import aoi_gym
from aoi_gym import InputError
from aoi_gym.experiments.suite.networks import load_networks
from aoi_gym.experiments.suite.report import SuiteResult
from aoi_gym.experiments.suite.scores import bootstrap, rate
from aoi_gym.experiments.sweep.cells import run_cell
from helpers import TINY, measure, read_rows
from references import OPTIMA

pytestmark = pytest.mark.filterwarnings("ignore::aoi_gym.AoIGymWarning")


@pytest.fixture
def briefly(monkeypatch):
    """Run short copies of the cells in this process, and list the cells that were asked for."""
    asked = []

    def run(cells, workers):
        asked.extend(cells)
        for cell in cells:
            evaluation = cell.evaluation | {"warmup": 20_000}
            yield cell, run_cell(replace(cell, slots=640_000, evaluation=evaluation))

    monkeypatch.setattr("aoi_gym.experiments.sweep.running.run_locally", run)
    return asked


@pytest.fixture
def papers_own(monkeypatch):
    """Cut the suite down to the paper's own network."""
    kept = [network for network in load_networks() if network.generator_seed is None]
    for module in ("cli.experiments", "experiments.suite.running"):
        monkeypatch.setattr(f"aoi_gym.{module}.load_networks", lambda *_: kept)
    return kept


TEN = replace(load_networks("fading")[0], reference=10)  # it has no constraints


def result(cost, met=True, stable=True):
    return {"cost": cost, "constraints_met": met, "stable": stable}


def made_up(**policies):
    """Each policy's results on networks whose reference is 10."""
    rows = [
        {"network": f"n{place}", "family": f"f{place // 2}", "policy": policy, "seed": 0}
        | {"reference_kind": "optimum", **rate(measured, TEN)}
        for policy, results in policies.items()
        for place, measured in enumerate(results)
    ]
    return SuiteResult(1, tuple(rows))


def test_version_one_never_changes():
    files = sorted(load_networks()[0].path.parent.glob("*.json"))
    text = json.dumps({file.name: json.loads(file.read_bytes()) for file in files})
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "8586a20d1c36db5d"


def test_version_two_never_changes_and_holds_the_networks_of_version_one():
    first, second = load_networks(), load_networks(version=2)
    folder = second[-1].path.parent
    files = [*sorted(folder.glob("*.json")), folder.with_name("v2-multipliers.json")]
    sizes = [len(u.arm.table.chance) for each in second for u in each.scenario.users if u.arm]
    text = json.dumps([json.loads(file.read_bytes()) for file in files] + sizes)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "cac46bf29103b040"
    assert [each.path for each in second[:30]] == [each.path for each in first]
    assert all(new.reference >= old.reference for old, new in zip(first, second, strict=False))
    assert all(each.scenario.has_arms for each in second[30:])


@pytest.mark.slow
def test_a_family_of_arms_is_scored_against_references_that_hold(briefly):
    scores = aoi_gym.suite(["whittle", "pi_h"], version=2, families="battery", workers=1).scores
    assert (scores["whittle"].score > 95, scores["pi_h"].score) == (True, 0)
    for network in load_networks(version=2)[30:]:
        assert network.finding(network.recompute_reference()) == "agrees"


def test_the_families_hold_what_their_names_say():
    def each(family):
        networks = [network.scenario for network in load_networks(family)]
        assert len(networks) == 3
        return networks

    for family, has_feature in {
        "tight-limits": lambda user: user.max_latency,
        "rare-packets": lambda user: user.max_latency and user.mean_arrival <= 0.05,
        "fading": lambda user: isinstance(user.success, aoi_gym.GilbertElliott),
        "hidden": lambda user: user.is_hidden,
        "nonlinear": lambda user: user.age_cost != "linear",
        "energy": lambda user: user.max_attempts,
    }.items():
        assert all(any(map(has_feature, network.users)) for network in each(family))
    assert all(network.load > 0.75 for network in each("heavy-load"))
    assert all(network.capacity > 1 for network in each("multichannel"))
    assert all(len(network.users) >= 30 for network in each("large"))
    assert aoi_gym.load_scenario("paper").users in [network.users for network in each("paper")]


def test_references_are_recomputed_and_a_wrong_one_is_found(cli, papers_own):
    assert papers_own[0].reference == pytest.approx(OPTIMA[0.2, 2], abs=5e-4)
    bounds = aoi_gym.compute_bounds(papers_own[0].scenario)
    assert papers_own[0].multipliers == pytest.approx(bounds.multipliers, rel=0.01)
    done = cli("suite", "--check-references")
    assert (done.code, "agrees" in done.out) == (0, True)
    papers_own[0] = replace(papers_own[0], reference=2.1)
    done = cli("suite", "--check-references", "--json")
    assert (done.code, json.loads(done.out)["networks"][0]["finding"]) == (1, "differs")
    bounded = replace(papers_own[0], reference_kind="bound")
    findings = [bounded.finding(value) for value in (2.2, 2.0, None)]
    assert findings == ["holds", "differs", "differs"]


@pytest.mark.parametrize(
    ("cheat", "outcome"),
    [
        (result(1, met=False), "broken"),
        (result(1, met=None), "undecided"),
        (result(1, met=None, stable=None), "undecided"),
        (result(None, met=False, stable=False), "unstable"),
    ],
)
def test_a_cheap_run_that_is_not_met_scores_less_than_any_that_is(cheat, outcome):
    scores = made_up(cheat=[result(10), cheat], poor=[result(10), result(1e6)]).scores
    assert list(scores) == ["poor", "cheat"]
    assert (scores["cheat"].score, scores["cheat"].share_met) == (50, 0.5)
    assert scores["cheat"].outcomes[outcome] == 1


def scored(network, cost, shares):
    """The score of a run that is called met, and passes each limit by its share."""
    users = [{} for _ in network.scenario.users]
    for row, share in zip(network.scenario.constraints, shares, strict=True):
        users[row.user][row.measure] = row.limit * (1 + row.direction * share)
    return rate(result(cost) | {"users": users}, network)["score"]


@pytest.mark.parametrize("network", load_networks(), ids=lambda network: network.name)
def test_no_tolerated_excess_raises_a_score(network):
    rows = network.scenario.constraints
    for cost in (network.reference, 3 * network.reference):
        honest = scored(network, cost, np.zeros(len(rows)))
        assert honest == pytest.approx(100 * network.reference / cost)
        assert scored(network, cost, np.full(len(rows), -0.1)) == honest
        for row, multiplier, shares in zip(
            rows, network.multipliers, 0.002 * np.eye(len(rows)), strict=True
        ):
            # The policy saves what the reference would, or else as large a share as it misses by.
            saved = 0.002 * max(multiplier * row.limit / network.reference, 1)
            assert scored(network, cost * (1 - saved), shares) < honest


def test_whittle_loses_by_aiming_just_under_a_limit():
    network = load_networks("heavy-load")[1]
    scenario, row = network.scenario, network.scenario.constraints[0]
    name, scores = scenario.users[row.user].name, []
    for aim in (row.limit, 0.9981 * row.limit):
        aimed = aoi_gym.load_scenario(scenario, {f"{name}.min_throughput": aim})
        run = measure(aimed, "whittle", 4_000_000, warmup=100_000)
        scores.append((run.cost, rate(run.to_dict(), network)["score"]))
    (honest_cost, honest), (cheap_cost, cheat) = scores
    assert cheap_cost < 0.99 * honest_cost
    assert cheat < honest


def test_scores_tables_and_the_profile_agree_with_a_sum_by_hand():
    costs = [result(9), result(12.5), result(20), result(5, met=False)]
    done = made_up(a_b=costs, best=[result(10)] * 4)
    score = done.scores["a_b"]
    assert (score.score, score.behind) == pytest.approx(((100 + 80 + 50 + 0) / 4, 42.5))
    assert (score.behind_low, score.behind_high) == pytest.approx(
        (100 - score.high, 100 - score.low)
    )
    families = done.to_frame("family").query("policy == 'a_b'")
    assert families.score.tolist() == pytest.approx([90, 25])
    assert r"f1 & 100.0 & 25.0 (1/2 met) \\" in done.to_latex()
    assert r"a\_b" in done.to_latex()
    assert "n3 broken, n2 +100.0% to optimum, n1 +25.0% to optimum" in repr(done)
    profile = dict(done.plot().axes[0].lines[1].get_xydata().tolist())
    assert profile == {0.001: 0.25, 0.25: 0.5, 1: 0.75, 10: 0.75}


def test_the_interval_is_that_of_a_binomial_share():
    # Of 100 fair coins, 40 and 60 are the 2.5% and 97.5% points. Resampling may miss by one coin.
    assert bootstrap(np.repeat([0.0, 100], 50)) == pytest.approx((50, 40, 60), abs=1)


def test_the_command_scores_at_the_stored_length_and_resumes(cli, briefly, papers_own):
    flags = ["suite", "--policy=pi_rd", "--policy=pi_h", "--policy=optimal", "--out=out"]
    assert cli(*flags).code == 0
    assert {(cell.slots, cell.evaluation["warmup"]) for cell in briefly} == {(24_000_000, 100_000)}
    briefly.clear()
    scores = json.loads(cli(*flags, "--json").out)["scores"]
    assert not briefly
    # An independent simulator's AoIs; these short runs are within 1% of them.
    expected = {"optimal": 100, "pi_rd": 100 * 2.118 / 2.574, "pi_h": 100 * 2.118 / 2.497}
    assert {row["policy"]: row["score"] for row in scores} == pytest.approx(expected, rel=0.01)
    for name in ("results", "scores", "families"):
        rows = read_rows(f"out/{name}.csv")
        assert [(row["suite_version"], row["format_version"]) for row in rows] == [("1", "1")] * 3
    assert Path("out/profile.png").stat().st_size


def test_only_a_policy_that_swings_slowly_gets_a_longer_run(briefly, papers_own):
    aoi_gym.suite(["pi_vw", "pi_vw:f=5"])
    assert [cell.slots for cell in briefly] == [None, 24_000_000]


def test_a_policy_that_does_not_apply_scores_nothing_and_is_no_failure(cli, briefly):
    done = cli("suite", "--policy=pi_h", "--family=multichannel")
    assert (done.code, "n/a" in done.out, "only 3 of 30" in done.out) == (0, True, True)
    (row,) = read_rows("suites/pi_h-multichannel/scores.csv")
    assert (row["score"], row["not_applicable"], row["failed"]) == ("0.0", "3", "0")


@pytest.mark.slow
def test_own_rules_and_training_are_scored_and_a_failure_is_reported(briefly, papers_own):
    rules = {
        "starves": aoi_gym.index_policy(lambda user: user.is_throughput),
        "fails": aoi_gym.index_policy(compiled=False)(lambda user: 1 / 0),
    }
    with pytest.warns(aoi_gym.AoIGymWarning, match="fails failed in 1 run.*ZeroDivisionError"):
        done = aoi_gym.suite(rules, algos="dqn", steps=2048, hyperparameters=TINY)
    frame = done.to_frame().set_index("policy")
    assert frame.outcome[list(rules)].tolist() == ["unstable", "failed"]
    assert frame.score[list(rules)].tolist() == [0, 0]
    assert frame.steps["dqn"] == 2048


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "needs a --policy"),
        (["--policy=whitle"], "did you mean 'whittle'"),
        (["--policy=whittle", "--family=fadeing"], "did you mean 'fading'"),
        (["--policy=whittle", "--version=3"], "no version 3"),
        (["--policy=whittle", "--version=2", "--track=learning"], "track has no version 2"),
        (["--policy=whittle", "--steps=10"], "add an --algo"),
        (["--algo=sac"], "sac"),
        (["--policy=whittle", "--list"], "scores no policy"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_written(cli, flags, message):
    done = cli("suite", *flags)
    assert (done.code, message in done.err, list(Path().iterdir())) == (2, True, [])


@pytest.mark.parametrize("families", [[], 3, [None]])
def test_bad_families_are_named(families):
    with pytest.raises(InputError, match="famil"):
        aoi_gym.suite("whittle", families=families)
