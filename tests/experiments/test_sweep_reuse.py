"""A sweep reuses a cell only if nothing that computed it has changed."""

import dataclasses
import functools
import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import aoi_gym
from aoi_gym.agents import hyperparameters
from aoi_gym.experiments.sweep import cells
from aoi_gym.experiments.sweep.cells import run_cell
from aoi_gym.experiments.sweep.report import Sweep
from helpers import ROOT, read_rows

# Two users with a sure channel; the policy always serves one, so only that user has deliveries.
NETWORK = '[[users]]\nkind = "aoi"\narrival = 1\nsuccess = 1\n' * 2
POLICY = """
import numpy as np
{top}
class Mine:
    user = None
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        if self.user is None:
            {inside}
            self.user = int({choice})
        return np.full(len(observation), self.user), None
"""
CACHED = "import functools\nload = functools.cache(lambda: int(open('model.txt').read()))"
# How the policy comes by its choice, and whether all of that is hashed.
WAYS = {
    "import": ("import chooser", "", "chooser.USER", True),
    "from import": ("from chooser import USER", "", "USER", True),
    "lazy import": ("", "import chooser", "chooser.USER", True),
    "file at import": ("USER = np.loadtxt('model.txt')", "", "USER", True),
    "file in predict": ("", "", "open('model.txt').read()", False),
    "numpy's reader": ("from numpy import loadtxt as read", "", "read('model.txt')", False),
    "file cached by a lazy import": ("", "import cached", "cached.load()", False),
    "folder listing": ("import os", "", "len(os.listdir('models'))", False),
    "library": ("", "import safetensors.numpy as s", "s.load_file('m.st')['user'][0]", False),
    "variable": ("import os", "", "os.environ['SERVED_USER']", False),
}
SHORT = ["--scenario=net.toml", "--slots=320", "--warmup=20", "--out=out"]
STORED = ["--scenario=v1/net.toml", "--slots=32000", "--out=v1"]
TRAINED = ["--config=v1/hyper.toml", "--algo=ppo", "--algo=dqn", "--policy=pi_h"]

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.fixture
def sweep(cli, monkeypatch):
    """Sweep in this process, which forgets the user's modules as a new command would."""
    monkeypatch.setattr(
        "aoi_gym.experiments.sweep.running.run_locally",
        lambda cells, workers: zip(cells, map(run_cell, cells), strict=True),
    )
    monkeypatch.setattr(Sweep, "plot", lambda *_: None)
    monkeypatch.setattr("aoi_gym.comparison.plots.style.save_figure", lambda *_: None)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("net.toml").write_text(NETWORK)
    shutil.copytree(ROOT / "tests/stored/v1", "v1")

    def run(*flags):
        done = cli("sweep", *(() if STORED[0] in flags else SHORT), *flags)
        for name in ("mine", "chooser", "cached"):
            sys.modules.pop(name, None)
        assert done.code == 0, done.err
        return done.err

    return run


def edit_cell(path, change):
    record = json.loads(Path(path).read_text())
    change(record)
    Path(path).write_text(json.dumps(record))


@pytest.mark.parametrize("way", WAYS)
def test_a_change_in_what_a_policy_reads_recomputes_its_cells(sweep, monkeypatch, way):
    from safetensors.numpy import save_file

    top, inside, choice, is_hashed = WAYS[way]
    Path("mine.py").write_text(POLICY.format(top=top, inside=inside, choice=choice))
    Path("cached.py").write_text(CACHED)
    flags = ["--policy=mine:Mine", "--seeds=2"]
    for user in (0, 1):
        Path("chooser.py").write_text(f"USER = {user}")
        Path("model.txt").write_text(str(user))
        Path("models", "new" * user).mkdir()
        save_file({"user": np.array([user])}, "m.st")
        monkeypatch.setenv("SERVED_USER", str(user))
        assert "0 already finished, 2 to run" in sweep(*flags)
        for cell in Path("out/cells").iterdir():
            users = json.loads(cell.read_text())["result"]["users"]
            assert [served["throughput"] for served in users] == [1 - user, user]
    expected = "reusing 2 cells of mine:Mine: unchanged" if is_hashed else "could go unseen"
    assert expected in sweep(*flags)
    assert "2 already finished" in sweep(*flags, "--resume")


def test_resume_forgives_an_unseeded_generator_but_not_an_edit(sweep):
    def run(choice, *flags):
        top, inside = "RNG = np.random.default_rng()", "RNG.random()"
        Path("mine.py").write_text(POLICY.format(top=top, inside=inside, choice=choice))
        return sweep("--policy=mine:Mine", *flags)

    run(0)
    assert "reusing 1 cell of mine:Mine: you passed --resume, but its values" in run(0, "--resume")
    assert "recomputing 1 cell of mine:Mine: its code" in run(1, "--resume")


def test_resume_takes_no_cell_that_an_interrupted_sweep_was_replacing(sweep, monkeypatch, cli):
    def interrupted(cells, workers):
        yield cells[0], run_cell(cells[0])
        raise KeyboardInterrupt

    Path("mine.py").write_text(POLICY.format(top="", inside="", choice="open('model.txt').read()"))
    flags = ["--policy=mine:Mine", "--seeds=3"]
    Path("model.txt").write_text("0")
    sweep(*flags)
    Path("model.txt").write_text("1")
    with monkeypatch.context() as patch:
        patch.setattr("aoi_gym.experiments.sweep.running.run_locally", interrupted)
        assert cli("sweep", *SHORT, *flags).code == 130
    assert "1 already finished, 2 to run" in sweep(*flags, "--resume")


def test_cells_of_another_release_are_never_resumed_and_nothing_of_them_is_lost(sweep):
    sweep("--policy=round_robin")
    (cell,) = Path("out/cells").iterdir()
    edit_cell(cell, lambda record: record["computed_by"].update(source="other", release="0.2.0"))
    before = {file.read_bytes() for file in (cell, Path("out/results.csv"))}
    assert "from release 0.2.0" in sweep("--policy=round_robin", "--resume")
    assert before == {file.read_bytes() for file in Path("out/replaced").rglob("*.*")}


def test_an_earlier_releases_name_for_a_function_option_is_no_obstacle(sweep):
    rule = aoi_gym.index_policy(lambda user, f=abs: f(user.aoi), compiled=False)
    short = {"slots": 320, "warmup": 20, "out": "out"}
    again = functools.partial(aoi_gym.sweep, "net.toml", {"f": [float]}, rule, **short)
    with warnings.catch_warnings(action="ignore"):
        again()
        (cell,) = Path("out/cells").iterdir()
        edit_cell(cell, lambda record: record["computed_by"].update(source="other"))
        cell.rename(cell.with_stem("0" * 16))
        again()
    assert Path("out/replaced", "0" * 16, "cell.json").exists()


def test_an_edited_policy_needs_no_flag_and_spares_the_other_cells(sweep):
    for user in (0, 1):
        Path("mine.py").write_text(POLICY.format(top="", inside="", choice=user))
        said = sweep("--policy=mine.py:Mine", "--policy=round_robin")
    assert "recomputing 1 cell of mine.py:Mine: its code" in said
    assert "reusing 1 cell of round_robin" in said


@pytest.mark.parametrize("cause", ["source", "library", "flag"])
def test_a_built_in_policy_is_recomputed(sweep, cause):
    sweep("--policy=round_robin")
    (cell,) = Path("out/cells").iterdir()
    edit_cell(cell, lambda record: record["result"].update(cost=99))
    if cause == "source":
        edit_cell(cell, lambda record: record["computed_by"].update(source="another"))
    if cause == "library":
        edit_cell(cell, lambda record: record["computed_by"]["libraries"].update(numpy="1.0"))
    sweep("--policy=round_robin", *["--recompute"] * (cause == "flag"))
    assert float(read_rows("out/results.csv")[0]["cost"]) < 4  # each is served every other slot


def test_stored_cells_are_named_as_old_and_outlive_a_change_of_defaults(sweep, monkeypatch):
    defaults = hyperparameters._defaults
    monkeypatch.setattr(
        hyperparameters,
        "_defaults",
        lambda *given: dataclasses.replace(defaults(*given), gamma=0.5),
    )
    said = sweep(*STORED, *TRAINED)
    assert (said.count("from an earlier release"), "3 already finished" in said) == (3, True)


def test_new_defaults_train_again_and_keep_the_earlier_run(sweep, monkeypatch):
    def train(scenario, algo, out, hyperparameters, callback, **_):
        (out / "gamma").write_text(str(hyperparameters["gamma"]))
        callback({"steps": 1})

    evaluate = cells._evaluate
    monkeypatch.setattr(cells, "_evaluate", lambda cell, _: evaluate(cell, "round_robin"))
    monkeypatch.setattr("aoi_gym.experiments.sweep.cells.train", train)
    defaults = hyperparameters._defaults
    for gamma, count in [(0.5, 1), (0.5, 0), (0.6, 1)]:
        changed = lambda *given, gamma=gamma: dataclasses.replace(defaults(*given), gamma=gamma)  # noqa: E731
        monkeypatch.setattr(hyperparameters, "_defaults", changed)
        assert f"{count} to run" in sweep("--algo=ppo")
    kept = [file.read_text() for file in sorted(Path("out").glob("*/*/gamma"))]
    assert kept == ["0.5", "0.6"]


@pytest.mark.parametrize("policy", ["max_weight", "mine:Mine"])
def test_a_first_release_cell_of_a_policy_that_may_have_changed_is_recomputed(sweep, policy):
    Path("mine.py").write_text(POLICY.format(top="", inside="", choice=0))
    sweep(f"--policy={policy}")
    (cell,) = Path("out/cells").iterdir()
    edit_cell(cell, lambda record: record.pop("computed_by"))
    edit_cell(cell, lambda record: record["result"].update(stable=True))
    if policy == "mine:Mine":
        cell.rename(cell.with_stem("0" * 16))
    assert "1 to run" in sweep(f"--policy={policy}")


def test_fingerprints_follow_closures_defaults_globals_and_weights():
    import numba
    import torch

    from aoi_gym.experiments.sweep.provenance import fingerprint

    def from_source(source, value):
        names = {"__name__": "typed_in", "dataclasses": dataclasses}
        exec(source.format(value), names)
        return names["rule"]

    sources = [
        "def rule(user, power={}): return user ** power",
        "POWER = {}\ndef inner(): return POWER\ndef rule(user): return [inner() for _ in user]",
        "@dataclasses.dataclass\nclass rule:\n  a = 1\n  @property\n  def b(self): return {}",
    ]
    makers = [functools.partial(from_source, source) for source in sources] + [
        lambda value: lambda user: user * value,
        lambda value: numba.njit(lambda user: user * value),
        lambda value: functools.cache(lambda user: user * value),
        lambda value: functools.partial(np.power, {value, "text"}),
        lambda value: torch.nn.ParameterList([torch.full((3,), float(value))]),
        lambda value: aoi_gym.make_policy("pi_vw", "paper", f=100 * value),
    ]
    for make in makers:
        first, same, other = (fingerprint(make(value)) for value in (2, 2, 3))
        assert (first == same, first.digest != other.digest) == (True, True)
        assert first.unseen == (("torch",) if isinstance(make(2), torch.nn.Module) else ())


def test_undecided_stability_is_neither_unstable_nor_hidden():
    common = dict.fromkeys(["error", "gap", "optimum", "lower_bound", "stable"])
    common |= {"alpha": 0.1, "seed": 0, "constraints_met": True}
    rows = [
        common | {"policy": "a", "cost": 2.0, "cost_ci95": 0.5},
        common | {"policy": "b", "cost": None, "cost_ci95": None},
    ]
    swept = Sweep("net", ("alpha",), tuple(rows), {})
    table = str(swept)
    assert "2.000 ± 0.500 (stability unknown)" in table
    assert (table.count("stability unknown"), "unstable" in table) == (2, False)
    legend = {text.get_text() for text in swept.plot().legends[0].get_texts()}
    assert legend == {"a", "stability unknown", "b (stability unknown)"}
