"""The main job and the examples, run as a user runs them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import aoi_gym
from helpers import ROOT, read_rows

TUTORIALS = {
    ROOT / "docs/tutorials/first-policy.md": "tutorial.py",
    ROOT / "docs/tutorials/own-learner.md": "own_learner.py",
    ROOT / "docs/tutorials/own-model.md": "own_model.py",
}


def script(path, *flags):
    done = subprocess.run([sys.executable, ROOT / path, *flags], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_train_py_compares_five_policies():
    table = script("train.py", "--steps=2e5", "--slots=1e6", "--hyper=validation_slots=1e5")
    rows = {row["policy"]: row for row in read_rows("runs/paper/comparison.csv")}
    assert set(rows) == {"ppo", "dqn", "pi_h", "pi_vw", "pi_rd"}
    assert all(name in table for name in rows)
    for agent in ("ppo", "dqn"):
        assert (float(rows[agent]["cost"]) < 2.25, rows[agent]["constraints_met"]) == (True, "True")
    assert Path("runs/paper/comparison.png").exists()


@pytest.mark.slow
def test_stock_ppo_learns_far_better_than_random():
    output = script("examples/stock_sb3.py", "20000")
    random, learned = map(float, re.findall(r"reward a slot: (\S+)", output))
    assert random / 2 < learned < 0


@pytest.mark.slow
def test_own_policy_is_compared_with_the_baselines():
    output = script("examples/own_policy.py")
    assert re.search(r"mine +2\.\d+ ± .* met", output)
    assert "whittle" in output


def test_the_trace_scenarios_split_their_recordings():
    folder = Path(shutil.copytree(ROOT / "examples/traces", "traces"))
    times = [*range(1, 600, 2), *range(601, 1001)]
    for name in ("Verizon-LTE-short.down", "ATT-LTE-driving-2016.down"):
        np.savetxt(folder / name, times, "%d")
    for part, usable in (("train", 0.5), ("test", 1)):
        users = aoi_gym.load_scenario(folder / f"{part}.toml").users
        assert {user.mean_success for user in users} == {usable}


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize(("page", "example"), TUTORIALS.items(), ids=TUTORIALS.values())
def test_a_tutorial_shows_its_example(page, example):
    code = (ROOT / "examples" / example).read_text()
    assert "".join(python_blocks(page)).split() == code.split('"""')[2].split()


@pytest.mark.slow
def test_the_learners_tutorial_trains_compares_and_scores():
    output = script("examples/own_learner.py")
    assert re.search(r"mine +2\.[1-3]\d+ ± .* met", output)
    assert re.search(r"131,072 +[1-9]\d\.\d", output)
    assert {"curve.png", "runs/mine/policy.onnx"} <= set(map(str, Path().rglob("*")))


@pytest.mark.slow
def test_the_models_tutorial_compares_three_policies_and_plots():
    output = script("examples/own_model.py")
    for name in ("whittle", "PPO", "optimal"):
        assert re.search(rf"\n{name} .* [-+][0-4]\.\d% +met", output)
    assert all(Path(name).stat().st_size for name in ("index.png", "choices.png"))


@pytest.mark.slow
def test_the_tutorial_makes_its_table_and_figures():
    assert re.search(r"mine +2\.\d+ ± .* met", script("examples/tutorial.py"))
    assert all(f"\n{name} & $2." in Path("table.tex").read_text() for name in ("mine", "PPO"))
    assert all(Path(name).read_bytes()[:4] == b"%PDF" for name in ("sawtooth.pdf", "load.pdf"))


@pytest.mark.slow
def test_the_docs_python_blocks_run():
    pages = {ROOT / "README.md", *ROOT.glob("docs/**/*.md")} - set(TUTORIALS)
    tutorial = "".join((ROOT / "examples" / name).read_text() for name in TUTORIALS.values())
    assert sum(block in tutorial for block in python_blocks(ROOT / "README.md")) == 2
    for page in sorted(pages):
        names = {}
        for block in python_blocks(page):
            if block not in tutorial:
                exec(block, names)
