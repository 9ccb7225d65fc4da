"""Each policy's cost, beside how it stands with each constraint."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_gym.comparison.findings import Findings
from aoi_gym.comparison.plots import style
from aoi_gym.simulation.stability import STABILITIES
from aoi_gym.simulation.statistics import Result
from aoi_gym.simulation.verdicts import VERDICTS
from aoi_gym.terminal import number

_LOOKS = {True: (style.BLUE, "o"), None: (style.GREY, "s"), False: (style.RED, "X")}
_RATIOS = {
    "latency": "latency / limit (at most 1)",
    "throughput": "throughput / target (at least 1)",
    "age_cost": "mean f(AoI) / limit (at most 1)",
    "attempts": "attempts / budget (at most 1)",
}


def plot_comparison(comparison: Findings) -> Figure:
    ranked = comparison.ranked()
    limited = {row.measure for row in comparison.scenario.constraints if row.limit}
    kinds = [k for k in _RATIOS if k in limited]
    figure, panels = style.new_figure(
        6 + 2.6 * len(kinds),
        1.6 + 0.33 * len(ranked),
        columns=1 + len(kinds),
        sharey=True,
        width_ratios=[2] + [1] * len(kinds),
    )
    _draw_costs(panels[0], ranked)
    if reference := style.reference_line(comparison.bounds):
        name, value = reference
        panels[0].axvline(value, color=style.BLACK, linestyle="--", label=f"{name} {number(value)}")
    for panel, kind in zip(panels[1:], kinds, strict=True):
        _draw_ratios(panel, ranked, kind)
    panels[0].set_yticks(range(len(ranked)), [style.policy_label(r.policy) for r in ranked])
    panels[0].set_ylim(len(ranked) - 0.5, -0.7)
    handles, labels = panels[0].get_legend_handles_labels()
    legend = dict(zip(labels, handles, strict=True))
    if legend:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"Policies on {style.plain(comparison.scenario.name)}")
    return figure


def _draw_costs(panel: Axes, ranked: list[Result]) -> None:
    for row, result in enumerate(ranked):
        if result.cost is None:
            where = panel.get_yaxis_transform()
            panel.text(
                0.98, row, "unstable", color=style.RED, transform=where, ha="right", va="center"
            )
            continue
        colour, marker = _LOOKS[result.constraints_met]
        label = f"constraints {VERDICTS[result.constraints_met]}"
        if result.stable is None:
            marker, label = ">", f"{label}; {STABILITIES[None]}"
        panel.errorbar(
            result.cost, row, xerr=result.cost_ci95, color=colour, fmt=marker, label=label
        )
        panel.annotate(
            number(result.cost),
            (result.cost, row),
            (8, 0),
            textcoords="offset points",
            va="center",
            fontsize=9,
        )
    style.use_log_if_wide(panel, "x", (r.cost for r in ranked if r.cost is not None))
    panel.margins(x=0.13)
    panel.set_xlabel("cost, with its 95% interval")


def _draw_ratios(panel: Axes, ranked: list[Result], kind: str) -> None:
    points = [
        (getattr(user, kind) / check.limit, row, check.met)
        for row, result in enumerate(ranked)
        for user in result.users
        for check in user.checks
        if check.measure == kind and check.limit and getattr(user, kind) is not None
    ]
    for verdict, (colour, marker) in _LOOKS.items():
        if chosen := [point[:2] for point in points if point[2] is verdict]:
            panel.plot(*zip(*chosen, strict=True), marker, color=colour, markersize=5)
    for row, result in enumerate(ranked):
        lost = (check for user in result.users if user.stable is False for check in user.checks)
        if any(check.measure == kind for check in lost):
            panel.plot(0.97, row, ">", color=style.RED, transform=panel.get_yaxis_transform())
    panel.axvline(1, color=style.BLACK, linewidth=1)
    ratios = [0.9, 1.1, *(point[0] for point in points)]
    panel.update_datalim([(ratio, 0) for ratio in ratios])
    panel.autoscale(axis="x")
    style.use_log_if_wide(panel, "x", ratios)
    panel.set_xlabel(_RATIOS[kind])
