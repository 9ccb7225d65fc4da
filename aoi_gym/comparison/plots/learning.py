"""Learning curves, with the baselines and the ground truth as lines."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aoi_gym.comparison.findings import Findings
from aoi_gym.comparison.plots import style

Curve = Sequence[Mapping[str, Any]]


def plot_learning(curves: Mapping[str, Curve], comparison: Findings) -> Figure:
    figure, (panel,) = style.new_figure(8, 4.2)
    agents = list(dict.fromkeys(label.split("/seed-")[0] for label in curves))
    colours = itertools.cycle(style.COLOURS)
    shown = []
    for agent, colour in zip(agents, colours, strict=False):
        runs = [curve for label, curve in curves.items() if label.split("/seed-")[0] == agent]
        for number, curve in enumerate(runs):
            steps = np.array([point["steps"] for point in curve]) / 1e6
            costs = np.array([point["cost"] for point in curve], dtype=float)
            met = np.array([bool(point["constraints_met"]) for point in curve])
            panel.plot(steps, costs, color=colour, label=None if number else style.plain(agent))
            panel.plot(steps[met], costs[met], "o", color=colour, markersize=4)
            panel.plot(steps[~met], costs[~met], "x", color=colour)
            shown += costs[np.isfinite(costs)].tolist()
    panel.plot([], [], "x", color=style.BLACK, label="constraints not met")

    rivals = [
        result
        for result in comparison.ranked()
        if result.policy not in (*curves, "optimal")
        and result.stable
        and (result.constraints_met or result.policy.startswith("pi_"))
    ]
    for result, colour in zip(rivals[:5], colours, strict=False):
        if result.cost is not None:
            label = style.policy_label(result.policy) + " (not met)" * (not result.constraints_met)
            panel.axhline(result.cost, color=colour, linestyle=":", label=label)
            shown.append(result.cost)
    if reference := style.reference_line(comparison.bounds):
        panel.axhline(reference[1], color=style.BLACK, linestyle="--", label=reference[0])
    style.use_log_if_wide(panel, "y", shown)
    panel.set(xlabel="training steps (millions)", ylabel="validation cost", xlim=(0, None))
    panel.set_title(f"Learning on {style.plain(comparison.scenario.name)}")
    figure.legend(loc="outside right center", frameon=False)
    return figure
