"""A comparison's plot: each policy's cost, and how near it is to each kind of limit."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_gym.comparison.plots import style
from aoi_gym.simulation.stability import STABILITIES
from aoi_gym.simulation.statistics import Result
from aoi_gym.simulation.verdicts import VERDICTS
from aoi_gym.terminal import number

if TYPE_CHECKING:
    from aoi_gym.comparison.report import Comparison

_LOOKS: dict[bool | None, style.Look] = {
    True: {"color": style.BLUE, "marker": "o"},
    None: {"color": style.BLACK, "marker": "s", "fillstyle": "none"},
    False: {"color": style.RED, "marker": "x", "markeredgewidth": 1.6},
}
_RATIOS = {
    "latency": "latency / limit (at most 1)",
    "throughput": "throughput / target (at least 1)",
    "age_cost": "mean f(AoI) / limit (at most 1)",
    "attempts": "attempts / budget (at most 1)",
}


def plot_comparison(comparison: "Comparison") -> Figure:
    ranked = comparison.ranked()
    limited = {(row.measure, row.direction) for row in comparison.scenario.constraints if row.limit}
    kinds = sorted(limited, key=lambda kind: ([*_RATIOS, kind[0]].index(kind[0]), kind))
    has_cost = not (ranked[0].nearest_limit and kinds)
    height = 0.4 + (0.65 + 0.18 * len(ranked)) * (has_cost + len(kinds))
    figure, panels = style.new_figure(style.COLUMN, height, has_cost + len(kinds), sharey=True)
    if has_cost:
        _draw_costs(panels[0], ranked)
    if reference := style.reference_line(comparison.bounds):
        name, value = reference
        panels[0].axvline(value, color=style.BLACK, linestyle="--", label=f"{name} {number(value)}")
    for panel, kind in zip(panels[has_cost:], kinds, strict=True):
        _draw_ratios(panel, ranked, *kind, names_broken=not has_cost)
    panels[0].set_yticks(range(len(ranked)), [style.policy_label(r.policy) for r in ranked])
    panels[0].set_ylim(len(ranked) - 0.4, -0.6)
    style.add_legend(figure, panels)
    figure.suptitle(f"Policies on {style.plain(comparison.scenario.name)}", size="medium")
    return figure


def _draw_costs(panel: Axes, ranked: list[Result]) -> None:
    for row, result in enumerate(ranked):
        cost = number(result.cost) or STABILITIES[False]
        panel.text(1.02, row, cost, transform=panel.get_yaxis_transform(), va="center")
        if result.cost is None:
            continue
        look = _LOOKS[result.constraints_met]
        label = f"constraints {VERDICTS[result.constraints_met]}"
        if result.stable is None:
            look, label = _LOOKS[None] | {"marker": "D"}, STABILITIES[None]
        panel.errorbar(result.cost, row, xerr=result.cost_ci95, color=look["color"], fmt="none")
        panel.plot(result.cost, row, linestyle="none", label=label, **look)
    _scale(panel, [result.cost for result in ranked if result.cost is not None])
    panel.set_xlabel("cost, with its 95% interval")


def _draw_ratios(
    panel: Axes, ranked: list[Result], kind: str, direction: int, names_broken: bool
) -> None:
    checks = [
        (row, user, check)
        for row, result in enumerate(ranked)
        for user in result.users
        for check in user.checks
        if (check.measure, check.direction) == (kind, direction) and check.limit
    ]
    seen = [(getattr(user, kind), row, check) for row, user, check in checks]
    points = [(mean / check.limit, row, check.met) for mean, row, check in seen if mean is not None]
    for verdict, look in _LOOKS.items():
        if chosen := [point[:2] for point in points if point[2] is verdict]:
            label = f"constraints {VERDICTS[verdict]}"
            panel.plot(*zip(*chosen, strict=True), linestyle="none", label=label, **look)
    for row, result in enumerate(ranked):
        broken = [user.name for place, user, check in checks if place == row and check.met is False]
        where = panel.get_yaxis_transform()
        if broken and names_broken:
            text = style.plain(broken[0], 14) + f" +{len(broken) - 1}" * (len(broken) > 1)
            panel.text(1.02, row, text, transform=where, va="center", color=style.RED)
        lost = (u for u in result.users if u.stable is False and not getattr(u, kind, None))
        if any(check.measure == kind != "throughput" for user in lost for check in user.checks):
            panel.plot(0.97, row, ">", color=style.RED, transform=where, label="grows without end")
    panel.axvline(1, color=style.BLACK, linewidth=1)
    ratios = [0.9, 1.1, *(point[0] for point in points)]
    panel.update_datalim([(ratio, 0) for ratio in ratios])
    panel.autoscale(axis="x")
    _scale(panel, ratios)
    side = "at most" if direction * checks[0][2].limit > 0 else "at least"
    panel.set_xlabel(
        _RATIOS.get(kind) or f"{style.plain(kind.removeprefix('mean_'))} / limit ({side} 1)"
    )


def _scale(panel: Axes, values: list[float]) -> None:
    panel.locator_params(axis="x", nbins=4)
    panel.ticklabel_format(axis="x", useOffset=False)
    style.choose_scale(panel, "x", values, 10)
