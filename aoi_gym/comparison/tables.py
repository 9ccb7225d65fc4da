"""A comparison's tables, for the terminal and for LaTeX."""

from typing import TYPE_CHECKING

from rich.console import RenderableType

from aoi_gym.bounds.summary import Bounds
from aoi_gym.comparison.latex import MARKS, escape, measured, policy_name, tabular
from aoi_gym.simulation.stability import STABILITIES
from aoi_gym.simulation.statistics import Check, Result, UserResult
from aoi_gym.simulation.verdicts import VERDICTS
from aoi_gym.terminal import make_table, number

if TYPE_CHECKING:
    from aoi_gym.comparison.report import Comparison

MAX_USER_ROWS = 40  # beyond this, the table of users is shown only on request
_ONLY_LIMITS = (
    "no user has a cost, so policies rank by their nearest limit; above 100% it is missed"
)
_MEASURES = {"aoi": "AoI", "age_cost": "$f$(AoI)"}


def _describe_bounds(bounds: Bounds) -> str:
    values = {"optimum": bounds.optimum, "lower bound": bounds.lower_bound}
    parts = [f"{name} {number(value)}" for name, value in values.items() if value is not None]
    return "; ".join([*parts, bounds.note] if bounds.note else parts)


def comparison_tables(comparison: "Comparison", all_users: bool = False) -> list[RenderableType]:
    scenario, run_length, ranked = comparison.scenario, comparison.schedule, comparison.ranked()
    gap_to = "optimum" if comparison.bounds.optimum else "bound"
    versus = f"minus {comparison.baseline}"
    headings = ["policy", "cost", f"gap to {gap_to}", versus]
    if ranked[0].nearest_limit:
        headings[1:3] = "nearest limit", "used"
    parts: list[RenderableType] = [
        f"{scenario.name}: {run_length.slots * run_length.replicas:,} slots, "
        f"seed {run_length.seed}; ± is the half-width of a 95% interval",
        _ONLY_LIMITS if ranked[0].nearest_limit else _describe_bounds(comparison.bounds),
        "",
        make_table([*headings, "constraints"], map(_policy_row, ranked)),
    ]
    reference = abs(comparison.bounds.optimum or comparison.bounds.lower_bound or 1)
    charges = {result.policy: (result.excess_charge or 0) / reference for result in ranked}
    if shown := [f"{name} {share:.1%}" for name, share in charges.items() if share >= 0.0005]:
        parts.append(f"The gaps include a charge for passing a limit slightly: {', '.join(shown)}.")
    if comparison.seed_spreads:
        rows = [
            [
                spread.policy,
                str(spread.seeds),
                *map(number, (spread.median, spread.best, spread.worst, spread.sd)),
                number(spread.difference, spread.difference_ci95, "+"),
                VERDICTS[spread.constraints_met],
            ]
            for spread in comparison.seed_spreads
        ]
        headings = ["agent", "seeds", "median", "best", "worst", "sd", versus, "constraints"]
        parts += ["", make_table(headings, rows)]
    if all_users or len(ranked) * len(scenario.users) <= MAX_USER_ROWS:
        headings = ["policy", "user", "AoI", "peak", "f(AoI)", "latency", "p95", "p99", "rate"]
        for more, describe in (
            ([*headings[2:], "slots"], _user_rows),
            (["measure", "mean"], _arm_rows),
        ):
            own = [(r.policy, [row for user in r.users for row in describe(user)]) for r in ranked]
            if rows := [[name * (n == 0), *row] for name, x in own for n, row in enumerate(x)]:
                left = 2 + (describe is _arm_rows)
                parts += ["", make_table([*headings[:2], *more, "constraint"], rows, left)]
    else:
        parts += ["", "Each user's metrics are in the JSON and CSV, and shown by --users."]
    parts += comparison.notes
    return parts + [f"{name} is left out: {why}" for name, why in comparison.skipped.items()]


def _policy_row(result: Result) -> list[str]:
    failing = [user.name for user in result.users if False in (user.constraint_met, user.stable)]
    names = ", ".join(failing) if len(failing) <= 2 else f"{len(failing)} users"
    if result.nearest_limit:
        broken = [
            x.named(user.name) for user in result.users for x in user.checks if x.met is False
        ]
        names = ", ".join(broken[:4]) + f" and {len(broken) - 4} more" * (len(broken) > 4) or names
    verdict = f"broken: {names}" if failing else VERDICTS[result.constraints_met]
    cells = [
        number(result.cost, result.cost_ci95) or STABILITIES[False],
        "" if result.gap is None else f"{result.gap:+.1%}",
        number(result.difference, result.difference_ci95, "+"),
    ]
    return [
        result.policy,
        *([result.nearest_limit, used(result.limit_use), ""] if result.nearest_limit else cells),
        f"{verdict}; {STABILITIES[None]}" if result.stable is None else verdict,
    ]


def used(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _arm_rows(user: UserResult) -> list[list[str]]:
    return [
        [
            user.name * (name == "cost"),
            name,
            number(mean, user.measures_ci95[name]),
            "; ".join(_describe(x, user) for x in user.checks if x.measure == f"mean_{name}"),
        ]
        for name, mean in user.measures.items()
        if name != "at_cap" or mean
    ]


def _user_rows(user: UserResult) -> list[list[str]]:
    if user.measures:
        return []
    tails = (user.aoi_p95 or user.latency_p95, user.aoi_p99 or user.latency_p99)
    verdict = "" if user.stable else STABILITIES[user.stable]
    if user.checks and user.stable:
        verdict = "; ".join(_describe(check, user) for check in user.checks)
    row = [
        user.name,
        *map(number, (user.aoi, user.peak_aoi, user.age_cost, user.latency)),
        *("" if tail is None else f"{tail:.0f}" for tail in tails),
        f"{user.throughput:.4f}",
        f"{user.slot_share:.1%}",
        verdict,
    ]
    return [row]


def _describe(check: Check, user: UserResult) -> str:
    """Name the limited column, unless the user's kind implies it."""
    names = {"age_cost": "f(AoI) ", "throughput": "rate ", "attempts": "attempts "}
    name = "" if check.measure == user.kind else names.get(check.measure, "")
    return f"{name}{'≤' if check.direction > 0 else '≥'} {check.limit:g} {VERDICTS[check.met]}"


def comparison_tabular(comparison: "Comparison", users: bool) -> str:
    bounds, ranked = comparison.bounds, comparison.ranked()
    columns = _latex_columns(comparison) if users else []
    headings = ["Policy", "Cost", "Gap", f"Minus {policy_name(comparison.baseline or '')}"]
    if ranked[0].nearest_limit:
        headings[1:3] = "Nearest limit", "Used"
    headings += ["Constraints", *(heading for heading, *_ in columns)]
    has_limits = bool(comparison.scenario.constraints)
    rows = [
        [
            *_latex_policy(result),
            VERDICTS[result.constraints_met] if has_limits or not result.constraints_met else "",
            *(_latex_user(result, place, measure) for _, place, measure in columns),
        ]
        for result in ranked
    ]
    name = "Optimum" if bounds.optimum else "Lower bound"
    least = bounds.optimum or bounds.lower_bound
    truth = [[name, measured(least), *[""] * (len(headings) - 2)]] if least else []
    return tabular(headings, [rows, truth], left=1)


def _latex_policy(result: Result) -> list[str]:
    if result.nearest_limit:
        share = escape(used(result.limit_use)) + MARKS[result.constraints_met]
        return [policy_name(result.policy), escape(result.nearest_limit), share, ""]
    cost = measured(result.cost, result.cost_ci95) + MARKS[result.constraints_met]
    has_difference = result.difference is not None
    return [
        policy_name(result.policy),
        "unstable" if result.cost is None else cost,
        "" if result.gap is None else rf"${100 * result.gap:+z.1f}\%$",
        measured(result.difference, result.difference_ci95, "+") if has_difference else "",
    ]


def _latex_columns(comparison: "Comparison") -> list[tuple[str, int, str]]:
    """Each user's own metric, and whatever else is limited: heading, user and measure."""
    columns = []
    for place, user in enumerate(comparison.scenario.users):
        limits = [row for row in comparison.scenario.constraints if row.user == place]
        own = "age_cost" if user.age_cost != "linear" or user.max_aoi else user.kind
        for measure in dict.fromkeys(
            ["mean_cost" if user.arm else own, *(row.measure for row in limits)]
        ):
            what = _MEASURES.get(measure) or escape(measure.removeprefix("mean_"))
            for row in (row for row in limits if row.measure == measure):
                what += f" $\\{'le' if row.direction > 0 else 'ge'} {row.limit:g}$"
            columns.append((rf"\shortstack[r]{{{escape(user.name)}\\{what}}}", place, measure))
    return columns


def _latex_user(result: Result, place: int, measure: str) -> str:
    user = result.users[place]
    marks = (MARKS[check.met] for check in user.checks if check.measure == measure)
    return measured(getattr(user, measure), getattr(user, f"{measure}_ci95")) + "".join(marks)
