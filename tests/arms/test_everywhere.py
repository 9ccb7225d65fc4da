"""Arms in the envs, own rules, tables, files, sweeps and agents."""

import json
import shutil
from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO

import aoi_gym
from aoi_gym import InputError, Scenario, arms, load_scenario, make_policy
from aoi_gym.scenario.loading import save_scenario
from helpers import ROOT, TINY, aoi, measure, read_rows, throughput
from sample_arms import MIXED, battery, fresh, harq, of

pytestmark = pytest.mark.filterwarnings("ignore::aoi_gym.AoIGymWarning")

MINE = """
import aoi_gym

@aoi_gym.arm(start=1)
def fresh(age, action, chance, p=1.0):
    return 1 if action and chance(p) else min(age + 1, 40), age

network = aoi_gym.Scenario([aoi_gym.User("arm", arm=fresh)])
"""


def test_the_slot_loops_frequencies_are_the_step_functions():
    run = aoi_gym.trajectory(Scenario([of(harq), of(harq)]), "random", slots=30_000)
    states = list(zip(run.state_aoi[:, 0], run.state_failures[:, 0], strict=True))
    seen = Counter(zip(states, run.action[:, 0], states[1:], strict=False))
    for state, action, following, chance in [
        ((2, 0), 1, (1, 0), 0.3),
        ((2, 0), 1, (3, 1), 0.7),
        ((2, 1), 2, (2, 0), 1 - 0.7 * 0.3),
        ((2, 1), 0, (3, 0), 1),
    ]:
        tries = sum(count for key, count in seen.items() if key[:2] == (state, action))
        error = 4 * np.sqrt(chance * (1 - chance) / tries)
        assert seen[state, action, following] / tries == pytest.approx(chance, abs=error)
    assert not ((run.action == 2) & (run.state_failures == 0)).any()
    assert np.array_equal(run.objective, run.state_aoi)


def test_actions_number_each_way_and_one_that_is_not_allowed_passes():
    env = gym.make("AoIScheduling-v0", scenario=Scenario([of(harq(loss=1)), of(battery)])).unwrapped
    env.reset(seed=0)
    assert env.action_masks().tolist() == [True, False, False, True]
    assert env.step(1)[4]["action"].tolist() == [0, 0]
    assert env.step(0)[4]["measure_sent"].tolist() == [1, 0]
    assert env.action_masks()[1]
    _, reward, _, _, info = env.step(1)
    assert (info["action"][0], info["state_failures"][0], info["state_aoi"][0]) == (2, 1, 3)
    assert reward == -info["state_aoi"].sum()


def test_draws_ignore_the_actions():
    runs = [aoi_gym.trajectory(MIXED, name, slots=200) for name in ("random", "round_robin")]
    assert np.array_equal(runs[0].arrived, runs[1].arrived)
    assert not np.array_equal(runs[0].action, runs[1].action)


def test_the_env_passes_the_checker_and_its_spec_and_reader_give_it_back():
    env = gym.make("AoIScheduling-v0", scenario=MIXED, render_mode="ansi")
    check_env(env.unwrapped, skip_render_check=True)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.scenario == MIXED
    scored, read = aoi_gym.ScoreActions(env), aoi_gym.ObservationReader(MIXED)
    seen, _ = scored.reset(seed=0)
    for _ in range(100):
        known = read(seen)
        seen, *_, info = scored.step(np.float32([0.8, 0.9, 0.1, 0.7, 0.2]))
        assert info["attempted"].sum() == 2 or not info["backlog"][1:].any()
        assert seen in env.observation_space
        for key in ("state_aoi", "state_charge", "state_failures", "at_most_sent_debt"):
            assert known[key] == pytest.approx(info[key], abs=1e-3)
    assert "sent 1 (at most 0.3)" in env.render()


@pytest.mark.parametrize("name", ["whittle", "round_robin"])
@pytest.mark.slow
def test_predict_on_observations_equals_the_compiled_run(name):
    class Hidden:
        predict = staticmethod(make_policy(name, MIXED).predict)

    compiled, plain = (measure(MIXED, policy, 4800, warmup=0) for policy in (name, Hidden()))
    assert compiled == plain


@pytest.mark.slow
def test_an_own_rule_is_asked_for_each_allowed_way():
    def rule(user):
        if user.kind == "arm":
            return user.state.aoi + user.action + user.state.charge - user.price
        return user.aoi + user.price * user.backlog

    fast, plain = (aoi_gym.index_policy(rule, compiled=flag)(MIXED) for flag in (True, False))
    assert measure(MIXED, fast, 3200, warmup=0) == measure(MIXED, plain, 3200, warmup=0)
    run = aoi_gym.trajectory(MIXED, fast, slots=300)
    served = run.action[:, 0] > 0
    assert np.array_equal(run.action[served, 0], 1 + (run.state_failures[served, 0] > 0))
    with pytest.raises(InputError, match="did you mean 'charge'"):
        aoi_gym.index_policy(lambda user: user.state.chrage)(MIXED)


def test_each_limit_gets_a_verdict_in_the_table_and_the_files():
    comparison = aoi_gym.evaluate(MIXED, ["whittle", "round_robin"], slots=480_000, optimum=False)
    kept, broken = (result.users[0] for result in comparison.results)
    assert [check.met for check in (*kept.checks, *broken.checks)] == [True, True, False, True]
    assert kept.mean_sent == kept.measures["sent"] == pytest.approx(0.3, abs=0.003)
    assert "≤ 0.3 broken; ≥ 0.1 met" in str(comparison)
    comparison.save("out")
    row = read_rows("out/comparison.csv")[0]
    assert (row["mean_sent_limit"], row["mean_sent_lower_limit"]) == ("0.3", "0.1")


def test_a_network_with_only_limits_shows_how_near_they_are():
    scenario = Scenario([throughput(0.6, 1), throughput(0.2, 1)])
    comparison = aoi_gym.evaluate(scenario, ["round_robin", "max_weight"], slots=320_000)
    assert [result.policy for result in comparison.ranked()] == ["max_weight", "round_robin"]
    assert comparison["round_robin"].limit_use == pytest.approx(1 + 0.1 / 0.6, rel=1e-3)
    for shown in (str(comparison), comparison.to_latex()):
        assert ("116.7" in shown, "0.000" in shown) == (True, False)
    assert "broken: throughput-1 throughput" in str(comparison)
    (panel,) = comparison.plot().axes
    assert [text.get_text() for text in panel.texts] == ["throughput-1"]


def test_policy_table_shows_a_rules_threshold_and_both_tables_plot():
    rule = aoi_gym.index_policy(lambda u: 1.0 if u.state.aoi + u.state.charge > 5 else -np.inf)
    table = aoi_gym.policy_table(scenario := Scenario([of(battery)]), rule)
    age, charge = table["aoi[arm-1]"], table["charge[arm-1]"]
    assert (table["served"] == "arm-1").tolist() == ((age + charge > 5) & (charge > 0)).tolist()
    assert table.plot().axes[0].get_ylabel() == "charge[arm-1]"
    indices = aoi_gym.index_table(scenario)
    assert list(indices.columns) == ["user", "aoi", "charge", "index"]
    assert len(indices[indices.aoi < 9].plot().axes[0].lines) == 3
    drawn = aoi_gym.policy_table(Scenario([aoi(1, 1)] * 2), "random")
    assert 0.5 < drawn["share"].mean() < 0.7  # the commoner side of 16 fair coins has 0.6


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", '[[users]]\nkind="arm"\narm="harq"\nloss=0.7\nmax_age=24\nat_most.sent=0.4'),
        ("a.yaml", "- {kind: arm, arm: HARQ, loss: 70%, Max Age: 24, at_most: {sent: 0.4}}"),
        ("a.csv", "kind;arm;success;loss;max_age;At Most Sent\narm;harq;;0,7;24;0,4"),
    ],
)
def test_a_file_names_a_ready_made_arm(name, text):
    Path(name).write_text(text)
    assert load_scenario(name) == Scenario([of(harq, at_most={"sent": 0.4})])
    changed = load_scenario(name, {"tries": "2", "arm-1.at_most_sent": "30%"})
    assert changed == Scenario([of(harq(tries=2), at_most={"sent": 0.3})])
    with pytest.raises(InputError, match="name it in a scenario file"):
        load_scenario(name, {"arm": "battery", "tries": "2"})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('arm="mine.py:fresh"', "never runs code"),
        ('arm="batery"', "did you mean 'battery'"),
        ('arm="battery"\nharvst=1', "line 4.*did you mean 'harvest'"),
        ('arm="battery"\nharvest=2', "harvest must be a number from 0 to 1"),
        ('arm="battery"\nat_most=3', "must map measures"),
        ("", "arm is missing"),
    ],
)
def test_a_bad_file_names_the_remedy(line, message):
    Path("mine.py").write_text("raise SystemExit")
    Path("a.toml").write_text(f'[[users]]\nkind="arm"\n{line}')
    with pytest.raises(InputError, match=message):
        load_scenario("a.toml")


def test_a_saved_scenario_holds_tables_and_refuses_damaged_ones():
    scenario = Scenario([of(fresh), of(battery)])
    save_scenario(scenario, Path("run/scenario.json"))
    assert load_scenario("run", {"harvest": 0.5}).users[1].arm == battery(harvest=0.5)
    assert load_scenario("run") == scenario
    file = Path(f"run/arms/{fresh().digest}.safetensors")
    content = file.read_bytes()
    for place in range(0, len(content), 97):
        file.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert load_scenario("run") == scenario  # only a name or padding was hit
        except InputError as error:
            assert file.name in str(error)  # noqa: PT017


def test_the_commands_take_an_own_arm_and_its_options(cli):
    Path("mine.py").write_text(MINE)
    shown = json.loads(cli("check", "mine.py:network", "--set=p=0.5", "--json").out)
    assert (shown["arms"][0]["arm"], shown["arms"][0]["states"]) == ("fresh:p=0.5", 40)
    bound = json.loads(cli("bound", "--scenario=mine.py:fresh", "--set=p=0.5", "--json").out)
    assert bound["optimum"] == pytest.approx(2)
    assert "late ≤ 0.02" in cli("check", "deadline").out


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--ray"]], ids=["local", "ray"])
def test_a_sweep_varies_an_own_arms_option(cli, flags):
    Path("mine.py").write_text(MINE)
    axes = ["--scenario=mine.py:network", "--param=p=0.5,0.25", "--policy=round_robin"]
    assert cli("sweep", *axes, "--slots=320000", "--workers=1", "--out=out", *flags).code == 0
    rows = read_rows("out/results.csv")
    assert [float(row["mean_cost[arm-1]"]) for row in rows] == pytest.approx([2, 4], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_an_agent_learns_on_arms_and_its_export_chooses_alike(algo):
    run = aoi_gym.train(MIXED, algo, steps=300_000, hyperparameters=TINY, progress=False)
    file = aoi_gym.export(run, "agent.onnx")
    found = aoi_gym.evaluate(None, [run, "whittle"], slots=480_000, optimum=False).results
    assert (found[0].cost < 1.1 * found[1].cost, found[0].constraints_met) == (True, True)
    exported, original = (measure(MIXED, policy, 8000, warmup=0) for policy in (file, run))
    assert exported.cost == pytest.approx(original.cost, rel=1e-3)  # a near tie may differ
    with pytest.raises(InputError, match="differ in their arms"):
        make_policy(run, "battery", transfer=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["MlpPolicy", "per user", "scores"])
def test_outside_models_play_arms_on_every_path(kind):
    if kind == "scores":
        torch.manual_seed(0)
        model = torch.nn.Linear(len(make_policy("random", MIXED).network.template), MIXED.choices)
    else:
        policy = aoi_gym.PerUserPolicy if kind == "per user" else kind
        model = PPO(policy, aoi_gym.make_training_env(MIXED, 8), n_steps=16, seed=0).learn(128)
    plain = make_policy(model, MIXED)

    class Hidden:
        predict = staticmethod(plain.predict)

    paths = plain, Hidden(), aoi_gym.export(plain, "agent.onnx")
    fast, *others = (measure(MIXED, policy, 1600, warmup=0).users for policy in paths)
    assert others == [fast] * 2


@pytest.mark.parametrize("preset", ["battery", "aoii", "deadline"])
@pytest.mark.slow
def test_shipped_weights_are_near_the_optimum(preset):
    for result in aoi_gym.evaluate(preset, ["ppo", "dqn"], slots=800_000, optimum=True).results:
        assert result.constraints_met is not False
        assert result.gap < 0.04


def test_a_stored_run_with_an_own_arm_opens_and_resumes():
    run = Path(shutil.copytree(ROOT / "tests/stored/v2/arms", "run"))
    assert load_scenario(run) == Scenario([of(fresh), of(arms.harq, at_most={"sent": 0.4})])
    assert measure(run, run, 32_000).cost == pytest.approx(5.7498, rel=1e-3)
    aoi_gym.train(out=run, resume=True, steps=24_576, progress=False)
    assert read_rows(run / "curve.csv")[-1]["steps"] == "24576"
