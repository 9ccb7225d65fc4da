"""`evaluate`: comparing policies on common random numbers, with each other and the optimum."""

import os
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_gym.agents.hyperparameters import ALGORITHMS
from aoi_gym.agents.pretrained import shipped_for
from aoi_gym.agents.run_folders import find_runs
from aoi_gym.bounds.summary import Bounds, find_bounds
from aoi_gym.comparison import registry
from aoi_gym.comparison.registry import PolicyLike, build_policy, make_policy, trained_path
from aoi_gym.comparison.report import Comparison, SeedSpread
from aoi_gym.comparison.rows import unused
from aoi_gym.errors import InputError, NotApplicableError, check_whole, quote
from aoi_gym.policy.base import Policy, RulePolicy
from aoi_gym.policy.models.adapter import is_model
from aoi_gym.policy.own_policies import own_name
from aoi_gym.progress import progress_bar
from aoi_gym.scenario import Scenario, ScenarioLike
from aoi_gym.simulation.diagnostics import warn_if_short, warn_if_unsure
from aoi_gym.simulation.run_length import make_run_length, played_slots
from aoi_gym.simulation.simulator import simulate
from aoi_gym.simulation.statistics import Result, half_width, summarise
from aoi_gym.simulation.verdicts import all_met, excess_charge


def evaluate(
    scenario: ScenarioLike | None = None,
    policies: registry.Policies | None = None,
    *,
    slots: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    baseline: PolicyLike | None = None,
    threads: int | None = None,
    transfer: bool = False,
    optimum: bool | None = None,
    progress: bool = False,
) -> Comparison:
    """Measure each policy's long-run cost and constraints, on common random numbers.

    Args:
        scenario: By default that of the first run folder among the policies, or `paper`.
        policies: Whatever `make_policy` takes, a list of such, or a mapping from labels to them.
            By default, every built-in policy that applies.
        slots: The measured total over all replicas, of which there are usually 16.
        warmup: The unmeasured slots at the start of each replica.
        seed: Of the arrivals and channels. No training or validation run has the same ones.
        baseline: The policy, or the label of one, that paired differences are taken against.
        threads: For compiled policies; results do not depend on it.
        transfer: Run trained agents on scenarios that they were not trained on, with no warning.
        optimum: Whether to compute the exact optimum. By default, only where that is cheap.
        progress: Show the progress and the time left on standard error.

    Returns:
        A `Comparison`, with each policy's cost, 95% interval, gap and verdict.

    Example:
        >>> comparison = aoi_gym.evaluate("paper", ["pi_h", "random"], slots=160_000, optimum=False)
        >>> round(comparison["pi_h"].cost, 1), comparison["pi_h"].constraints_met
        (2.5, True)
    """
    given = None if policies is None else label_policies(policies)
    scenario = registry.scenario_for(scenario, *(given or {}).values())
    run_length = make_run_length(scenario, slots, warmup, seed)
    if threads is not None:
        check_whole("threads", threads, 1)
    check_optimum(optimum)

    wanted, groups = _expand_seeds(given or {})
    if baseline is not None:
        baseline = _enrol(baseline, wanted, registry.NAMES if given is None else wanted)
    if any(isinstance(name, str) and name.split(":")[0] == "optimal" for name in wanted.values()):
        if optimum is False:
            raise InputError("the policy optimal needs the optimum; drop one of them", "optimum")
        optimum = True
    # The other policies come first, so that a mistake in one is not reported after a long solve.
    early = {
        label: build_policy(policy, scenario, transfer)
        for label, policy in wanted.items()
        if policy != "optimal"
    }
    bounds = find_bounds(scenario, optimum, progress)
    built = {
        label: early[label] if label in early else build_policy(policy, scenario, transfer)
        for label, policy in wanted.items()
    }
    skipped: dict[str, str] = {}
    if given is None:
        defaults, skipped = _defaults(scenario, bounds)
        built = defaults | built

    warn_if_short(scenario, run_length)
    results: dict[str, Result] = {}
    for place, (label, policy) in enumerate(built.items(), 1):
        # Each has its own bar, as one policy can be a thousand times as slow as another.
        title = f"evaluating {label}" + f" ({place} of {len(built)})" * (len(built) > 1)
        with progress_bar(title, played_slots(policy, run_length), progress) as advance:
            measurement = simulate(scenario, policy, run_length, threads, advance)
        results[label] = _with_gap(summarise(label, scenario, measurement), bounds)
        warn_if_unsure(scenario, measurement, results[label])
    if baseline is not None:
        results = {label: _paired(result, results[baseline]) for label, result in results.items()}
    spreads = [_spread(label, [results[run] for run in runs]) for label, runs in groups.items()]
    notes = (
        f"{name}: {x}"
        for name in built
        if isinstance(own := built[name], RulePolicy)
        for x in own.remarks
    )
    parts = tuple(results.values()), bounds, run_length, baseline, tuple(spreads), skipped
    return Comparison(scenario, *parts, tuple(notes))


def check_optimum(optimum: object) -> None:
    if optimum is not None and not isinstance(optimum, bool):
        raise InputError(f"optimum must be True, False or None, not {quote(optimum)}", "optimum")


def _with_gap(result: Result, bounds: Bounds) -> Result:
    """A policy that breaks a constraint gets no gap, and one that passes a limit pays for it."""
    reference = bounds.optimum or bounds.lower_bound
    if not reference or result.cost is None or not result.stable or result.constraints_met is False:
        return result
    checks = [check for user in result.users for check in user.checks]
    measured = [getattr(user, check.measure) for user in result.users for check in user.checks]
    charge = excess_charge(checks, measured, bounds.multipliers) if bounds.multipliers else 0.0
    return replace(
        result,
        gap=(result.cost + charge) / abs(reference) - float(np.sign(reference)),
        gap_to="optimum" if bounds.optimum else "bound",
        excess_charge=charge,
    )


def label_policies(policies: Any) -> dict[str, PolicyLike]:
    """Give each policy a label of its own. A name that is given twice counts once."""
    is_many = isinstance(policies, Iterable) and not isinstance(policies, str)
    is_many &= not is_model(policies)  # torch's Sequential is iterable
    if isinstance(policies, Mapping):
        pairs = [(str(label), policy) for label, policy in policies.items()]
    else:
        pairs = [(_name(policy), policy) for policy in (policies if is_many else [policies])]
    if not pairs:
        raise InputError("policies is empty; name one, or leave it out to get all", "policies")
    # A built-in name or a path keeps its label, wherever it stands.
    reserved = {label for label, policy in pairs if _is_called(policy, label)}
    labelled: dict[str, PolicyLike] = {}
    for label, policy in pairs:
        if not _is_called(policy, label):
            label = unused(label, reserved | labelled.keys(), max(len(labelled) + 1, 2))
        labelled[label] = policy
    return labelled


def _name(policy: PolicyLike) -> str:
    return os.fspath(policy) if isinstance(policy, str | os.PathLike) else own_name(policy)


def _is_called(policy: PolicyLike, label: str) -> bool:
    return isinstance(policy, str | os.PathLike) and os.fspath(policy) == label


def _enrol(baseline: PolicyLike, wanted: dict[str, PolicyLike], taken: Container[str]) -> str:
    """Return the baseline's label, and add it to the policies unless it is one of them."""
    if isinstance(baseline, str | os.PathLike):
        wanted.setdefault(os.fspath(baseline), baseline)
        return os.fspath(baseline)
    label = next((label for label, policy in wanted.items() if policy is baseline), None)
    if label is None:
        label = own_name(baseline)
        label = unused(f"{label} (baseline)" if label in taken else label, taken)
        wanted[label] = baseline
    return label


def _expand_seeds(
    policies: dict[str, PolicyLike],
) -> tuple[dict[str, PolicyLike], dict[str, list[str]]]:
    """Replace a folder of several runs by its runs, and note which are seeds of one agent."""
    expanded: dict[str, PolicyLike] = {}
    groups: dict[str, list[str]] = {}
    for label, policy in policies.items():
        folder = trained_path(policy)
        runs = find_runs(folder) if folder and folder.is_dir() else []
        if not folder or not runs or runs == [folder]:
            expanded[label] = policy
            continue
        for run in runs:
            name = f"{label.rstrip('/')}/{run.relative_to(folder).as_posix()}"
            if not _is_called(policies.get(name, ""), name):  # or else it is this very run
                name = unused(name, policies.keys() | expanded.keys())
            expanded[name] = run
            if run.name.startswith("seed-"):
                groups.setdefault(name.rpartition("/")[0], []).append(name)
    return expanded, {label: runs for label, runs in groups.items() if len(runs) > 1}


def _defaults(scenario: Scenario, bounds: Bounds) -> tuple[dict[str, Policy], dict[str, str]]:
    """Every built-in policy that applies, and why each of the others does not."""
    names = [name for name in registry.BASELINES if name != "optimal" or bounds.optimum is not None]
    names += [algo for algo in ALGORITHMS if shipped_for(scenario, algo, exactly=True)]
    policies, skipped = {}, {}
    for name in names:
        try:
            policies[name] = make_policy(name, scenario)
        except NotApplicableError as error:
            skipped[name] = str(error)
    return policies, skipped


def _paired(result: Result, baseline: Result) -> Result:
    if result is baseline or result.cost is None or baseline.cost is None:
        return result
    differences = np.subtract(result.replica_costs, baseline.replica_costs)
    return replace(
        result, difference=float(differences.mean()), difference_ci95=half_width(differences)
    )


def _spread(label: str, results: list[Result]) -> SeedSpread:
    spread = SeedSpread(label, len(results), all_met(run.constraints_met for run in results))
    if any(run.cost is None for run in results):
        return spread
    costs = np.array([run.cost for run in results], dtype=float)
    low, median, high = np.percentile(costs, [0, 50, 100]).tolist()
    spread = replace(spread, median=median, best=low, worst=high, sd=float(costs.std(ddof=1)))
    if any(run.difference is None for run in results):
        return spread
    # The seeds are evaluated on the same draws, so that error adds to the error between them.
    differences = np.array([run.difference for run in results], dtype=float)
    within = np.mean([run.difference_ci95 or 0 for run in results])
    width = float(np.hypot(half_width(differences), within))
    return replace(spread, difference=float(differences.mean()), difference_ci95=width)
