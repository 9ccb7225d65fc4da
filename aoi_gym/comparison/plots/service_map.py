"""Whom each policy serves, side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_gym.comparison.plots import style
from aoi_gym.simulation.service_map import ServiceMap

_COLOURS = ("#004A80", style.ORANGE, "#D5E8E0")  # dark, middling and light, so as to differ in grey


def plot_service_maps(maps: Mapping[str, ServiceMap]) -> Figure:
    """Fill each cell with stripes, as tall as each choice is frequent."""
    columns = 1 if len(maps) <= 3 else 2
    rows = -(-len(maps) // columns)
    figure, panels = style.new_figure(
        style.COLUMN, 1.4 * rows + 1, rows, columns, sharex=True, sharey=True
    )
    heights = (np.arange(20) + 0.5) / 20
    for panel, (label, seen) in zip(panels, maps.items(), strict=False):
        visits = seen.counts.sum(axis=2, keepdims=True)
        edges = np.cumsum(seen.counts, axis=2) / np.maximum(visits, 1)
        choice = (edges[:, None] < heights[None, :, None, None]).sum(axis=3)
        image = to_rgba_array([*_COLOURS, "white"])[choice].reshape(-1, edges.shape[1], 4)
        ages = 0.5 + seen.ages_per_column * np.arange(edges.shape[1] + 1)
        backlogs = np.arange(len(edges) + 1) - 0.5
        extent = ages[0], ages[-1], backlogs[0], backlogs[-1]
        panel.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        panel.vlines(ages, *extent[2:], color="white", linewidth=0.5)
        panel.hlines(backlogs, *extent[:2], color="white", linewidth=1.5)
        panel.grid(False)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        panel.set_title(style.policy_label(label), size="medium", pad=3)
    for panel in panels[len(maps) :]:
        panel.set_visible(False)
    names = style.plain(seen.aoi_user, 16), style.plain(seen.latency_user, 16), "another, or idle"
    for panel in panels[: len(maps)][-columns:]:
        panel.tick_params(labelbottom=True)
        panel.set_xlabel(f"AoI of {names[0]}")
    figure.supylabel(f"backlog of {names[1]}", size="medium")
    entries = zip((*_COLOURS, "white"), (*names, "not visited"), strict=True)
    style.add_legend(figure, [], [Patch(fc=c, ec=style.GREY, label=name) for c, name in entries])
    figure.suptitle(f"Who is served when {names[0]} has a packet", size="medium")
    return figure
