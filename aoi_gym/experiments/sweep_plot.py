"""A sweep's costs against its first parameter, with a panel for each value of the others."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_gym.comparison.plots import style
from aoi_gym.simulation.statistics import half_width

Rows = Sequence[Mapping[str, Any]]
MAX_PANELS = 12
# A point gets the mark if, for any of its seeds, the column has the value.
_MARKS = (
    ("constraints not met", "constraints_met", False, "o", style.RED),
    ("constraints undecided", "constraints_met", None, "o", style.BLACK),
    ("a seed is unstable", "stable", False, "D", style.RED),
    ("stability undecided", "stable", None, "s", style.BLACK),
)


def _grouped(rows: Rows, *keys: str) -> dict[tuple[Any, ...], list[Mapping[str, Any]]]:
    groups: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def plot_sweep(rows: Rows, parameters: Sequence[str], scenario: str) -> Figure:
    across, *others = parameters or ["policy"]
    facets = _grouped(rows, *others)
    count = min(len(facets), MAX_PANELS)
    columns = min(count, 3)
    height = -(-count // columns)
    figure, panels = style.new_figure(3.6 * columns + 3.6, 3.2 * height + 0.8, height, columns)
    policies = [policy for (policy,) in _grouped(rows, "policy")]
    for panel, (values, facet) in zip(panels, facets.items(), strict=False):
        _draw(panel, facet, across, policies)
        title = ", ".join(f"{key} = {value}" for key, value in zip(others, values, strict=True))
        panel.set(title=style.plain(title, 48), xlabel=style.plain(across), ylabel="cost")
    for panel in panels[count:]:
        panel.set_visible(False)
    legend = {str(line.get_label()): line for panel in panels for line in panel.get_lines()}
    legend = {label: line for label, line in legend.items() if not label.startswith("_")}
    figure.legend(legend.values(), legend, loc="outside right center", frameon=False)
    shown = f" (the first {count} of {len(facets)} panels)" if count < len(facets) else ""
    figure.suptitle(f"{style.plain(scenario)}: means and 95% intervals{shown}")
    return figure


def _draw(panel: Axes, rows: Rows, across: str, policies: list[str]) -> None:
    places = list(dict.fromkeys(row[across] for row in rows))
    is_numeric = all(isinstance(place, float) for place in places)
    if not is_numeric:
        labels = [style.policy_label(str(place)) for place in places]
        panel.set_xticks(range(len(places)), labels, rotation=20, ha="right")
    position = {place: place if is_numeric else index for index, place in enumerate(places)}
    finite = sorted((r for r in rows if r["cost"] is not None), key=lambda r: position[r[across]])

    looks = zip(policies, itertools.cycle(style.COLOURS), itertools.cycle(style.MARKERS))
    for policy, colour, marker in looks:
        own = [row for row in rows if row["policy"] == policy and not row.get("error")]
        points = _grouped([row for row in finite if row["policy"] == policy], across)
        x = np.array([position[place] for (place,) in points])
        y, width = np.array([_estimate(seeds) for seeds in points.values()]).reshape(-1, 2).T
        is_undecided = any(row["stable"] is None for row in own)
        absent = " (stability undecided)" if is_undecided else " (no finite cost)"
        label = style.policy_label(policy) + ("" if points else absent)
        panel.plot(x, y, color=colour, marker=marker, markersize=4, label=label)
        panel.errorbar(x, y, width, color=colour, fmt="none", capsize=3)
        for label, column, value, shape, ink in _MARKS:
            marked = {row[across] for row in own if row[column] is value}
            chosen = [place in marked for (place,) in points]
            if any(chosen):
                ring: dict[str, Any] = {"color": ink, "fillstyle": "none", "markersize": 11}
                panel.plot(x[chosen], y[chosen], shape, label=label, **ring)
    for column in ("optimum", "lower_bound"):
        known = {position[row[across]]: row[column] for row in finite if row[column]}
        if known:
            label, x = column.replace("_", " "), np.array(list(known))
            panel.plot(x, list(known.values()), "--_", color=style.BLACK, label=label)
            break
    style.use_log_if_wide(panel, "y", (row["cost"] for row in finite))


def _estimate(seeds: Rows) -> tuple[float, float]:
    """The interval is between seeds if there are several, or else within the one run."""
    costs = np.array([row["cost"] for row in seeds])
    width = half_width(costs) if len(costs) > 1 else seeds[0]["cost_ci95"]
    return float(costs.mean()), width or 0.0
