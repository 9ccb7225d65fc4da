"""All that is known about a scenario's least cost."""

from dataclasses import dataclass

from aoi_gym.bounds.lower import paper_bound, relaxed_bound
from aoi_gym.bounds.optimum import estimated_states, solve_optimum
from aoi_gym.bounds.truncation import MAX_STATES, QUICK_STATES, count_states
from aoi_gym.errors import NotApplicableError
from aoi_gym.scenario import ScenarioLike, load_scenario


@dataclass(frozen=True)
class Bounds:
    """None marks a value that does not apply, and `note` says why."""

    optimum: float | None = None
    lower_bound: float | None = None
    paper_bound: float | None = None
    states: int | None = None  # of the truncated LP
    edge_probability: float | None = None  # that a counter stands at its truncation
    note: str | None = None


def compute_bounds(scenario: ScenarioLike = "paper", *, quick: bool = False) -> Bounds:
    """Bound the cost of any policy that meets the constraints.

    With `quick`, an optimum that would take more than seconds is left out.
    """
    scenario = load_scenario(scenario)
    if not scenario.is_memoryless:
        return Bounds(note="the optimum and the bounds assume Bernoulli channels and arrivals")
    papers = paper_bound(scenario)
    lower = max(float(relaxed_bound(scenario)), papers)
    if quick and QUICK_STATES < estimated_states(scenario) <= MAX_STATES:
        return Bounds(None, lower, papers, note="the exact optimum is slow; run aoi-gym bound")
    try:
        optimum = solve_optimum(scenario)
    except NotApplicableError as error:
        return Bounds(None, lower, papers, note=str(error))
    # Where the bound is tight, truncation can put the LP's value a hair below it.
    cost = max(optimum.cost, lower)
    return Bounds(cost, lower, papers, count_states(optimum.cuts), optimum.edge_probability)
