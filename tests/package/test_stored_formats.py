"""Data written by each released format version still opens. Never regenerate `stored/`."""

import shutil

import pytest

import aoi_gym
from helpers import ROOT, read_rows

pytestmark = pytest.mark.filterwarnings("ignore::aoi_gym.AoIGymWarning")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_a_run_gives_its_recorded_result_and_resumes(stored, algo):
    (row,) = [row for row in read_rows(stored / "results.csv") if row["policy"] == algo]
    run = stored / "runs" / row["cell"]
    result = aoi_gym.evaluate(policies=run, slots=32_000).results[0]
    # Another processor may round a near tie the other way.
    assert result.cost == pytest.approx(float(row["cost"]), rel=0.002)
    before = read_rows(run / "curve.csv")
    aoi_gym.train(out=run, resume=True, steps=int(row["steps"]) + 8192)
    after = read_rows(run / "curve.csv")
    assert (len(after), after[0]["cost"]) == (len(before) + 1, before[0]["cost"])


def test_a_sweep_skips_its_stored_cells(stored, cli):
    before = (stored / "results.csv").read_text()
    flags = ["--algo=ppo", "--algo=dqn", "--policy=pi_h", "--slots=32000", f"--out={stored}"]
    done = cli(
        "sweep", "--scenario", stored / "net.toml", "--config", stored / "hyper.toml", *flags
    )
    assert "3 already finished, 0 to run" in done.err
    assert (stored / "results.csv").read_text() == before
