"""The optimum is computed unasked only where it is cheap, and reports its progress."""

import itertools
import json

import pytest

from aoi_gym import InputError, Scenario, compute_bounds, evaluate
from aoi_gym import progress as signs
from aoi_gym.bounds import summary
from aoi_gym.bounds.optimum import solve_optimum
from helpers import Always, aoi, latency, paper, throughput

FOUR_USERS = Scenario(
    [aoi(0.97, 0.45), latency(0.05, 0.5, 2.5), latency(0.08, 0.8, 3.3), latency(0.017, 0.23, 20)]
)
LONG_CYCLES = Scenario([aoi(0.05, 0.7), latency(0.2, 0.8, 2), throughput(0.67, 0.9)])


@pytest.mark.parametrize("scenario", [LONG_CYCLES, FOUR_USERS, Scenario([latency(0.7995, 0.8)])])
def test_a_slow_optimum_is_not_even_started_unasked(scenario, monkeypatch):
    monkeypatch.setattr(summary, "solve_optimum", lambda scenario: pytest.fail("started"))
    bounds = compute_bounds(scenario, quick=True)
    assert (bounds.optimum, "--optimum" in bounds.note) == (None, True)
    assert bounds.lower_bound > 0


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [paper(0.655, 2), Scenario([latency(0.798, 0.8)])])
def test_a_load_near_one_is_cheap_where_the_states_are_few(scenario):
    assert compute_bounds(scenario, quick=True).optimum is not None
    assert solve_optimum(scenario).work < summary.CHEAP_WORK


def test_an_optimum_that_would_take_many_minutes_is_refused_even_when_asked():
    bounds = compute_bounds(Scenario([aoi(0.3, 0.6), latency(0.39, 0.4, 400)]))
    assert (bounds.optimum, "many minutes" in bounds.note) == (None, True)


def test_an_optimum_that_outgrows_its_estimate_is_dropped_even_from_the_cache(monkeypatch):
    monkeypatch.setattr(summary, "_MOST_UNASKED_WORK", 100_000)
    solve_optimum.cache_clear()
    assert compute_bounds(paper(), quick=True).optimum is None
    assert solve_optimum.cache_info().currsize == 0
    assert compute_bounds(paper()).optimum == pytest.approx(3.7045, abs=1e-3)
    assert compute_bounds(paper(), quick=True).optimum is None


def test_the_flags_decide_on_the_optimum(cli, monkeypatch):
    def gap_to(*flags):
        done = cli("evaluate", "--policy", "pi_h", "--slots", "64000", "--json", *flags)
        return json.loads(done.out)["results"][0]["gap_to"]

    assert (gap_to(), gap_to("--no-optimum")) == ("optimum", "bound")
    monkeypatch.setattr(summary, "CHEAP_WORK", 0)
    assert (gap_to(), gap_to("--optimum")) == ("bound", "optimum")
    with pytest.raises(InputError, match="needs the optimum"):
        evaluate("paper", "optimal", optimum=False)
    with pytest.raises(InputError, match="True, False or None"):
        evaluate("paper", "pi_h", optimum="no")


@pytest.mark.parametrize("progress", [True, False])
def test_long_work_reports_the_time_left_without_a_terminal(progress, monkeypatch, capsys):
    monkeypatch.setattr(signs.activity, "work_time", itertools.count(step=2.5).__next__)
    solve_optimum.cache_clear()
    evaluate(paper(), Always(0), slots=64_000, warmup=0, progress=progress)
    lines = capsys.readouterr().err.splitlines()
    assert any(line.startswith("exact optimum") for line in lines) is progress
    # Twenty pieces of 5 s each, within one policy.
    assert ("evaluating Always: 15% done, about 85 s left" in lines) is progress
    assert sum(line.startswith("evaluating") for line in lines) == 3 * progress
