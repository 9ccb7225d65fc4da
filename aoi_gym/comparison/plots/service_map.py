"""Whom each policy serves, side by side."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_gym.comparison.plots import style
from aoi_gym.simulation.service_map import ServiceMap

_COLOURS = (style.BLUE, style.ORANGE, style.GREEN)


def plot_service_maps(maps: Mapping[str, ServiceMap]) -> Figure:
    """Fill each cell with stripes, as tall as each choice is frequent."""
    columns = len(maps) if len(maps) <= 3 else 2 if len(maps) == 4 else 3
    rows = -(-len(maps) // columns)
    figure, panels = style.new_figure(max(3.4 * columns, 6), 2.5 * rows + 1, rows, columns)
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
        panel.vlines(ages, *extent[2:], color="white", linewidth=1)
        panel.hlines(backlogs, *extent[:2], color="white", linewidth=2)
        panel.grid(False)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set_title(style.policy_label(label))
        panel.set_xlabel(f"AoI of {style.plain(seen.aoi_user, 20)}")
        panel.set_ylabel(f"backlog of {style.plain(seen.latency_user, 16)}")
    for panel in panels[len(maps) :]:
        panel.set_visible(False)
    names = style.plain(seen.aoi_user, 20), style.plain(seen.latency_user, 20), "another, or idle"
    patches = [Patch(color=colour) for colour in _COLOURS]
    figure.legend(patches, names, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"Who is served when {names[0]} has a packet (white: not visited)")
    return figure
