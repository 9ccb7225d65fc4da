"""Plots of a policy's decisions: the AoI sawtooth of one run, and the map of who is served."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_gym.comparison.plots import style
from aoi_gym.errors import InputError, check_choice
from aoi_gym.scenario.user import ALL_KINDS
from aoi_gym.simulation.recording import Recording
from aoi_gym.simulation.service_map import ServiceMap

_DEFAULT_USERS, _MOST_USERS, _MARKED_SLOTS = 6, 24, 300
_SHOWN = {"aoi": ("aoi", "AoI"), "latency": ("backlog",) * 2, "throughput": ("debt",) * 2}
_COLOURS = ("#004A80", style.ORANGE, "#D5E8E0")  # dark, middling and light, so as to differ in grey


def plot_sawtooth(run: Recording, names: Iterable[str] | None) -> Figure:
    """A panel for each user: the AoI's sawtooth, a queue's backlog, or a throughput debt."""
    users = run.scenario.users
    if names is None:
        by_kind = sorted(users, key=lambda user: ALL_KINDS.index(user.kind))
        names = [user.name for user in by_kind[:_DEFAULT_USERS]]
    names, places = list(names), {user.name: place for place, user in enumerate(users)}
    if not 1 <= len(names) <= _MOST_USERS:
        raise InputError(f"users must name from 1 to {_MOST_USERS} users", "users")
    for name in names:
        check_choice("user", name, places)
    figure, panels = style.new_figure(style.COLUMN, 0.9 + len(names), len(names), sharex=True)
    for panel, name in zip(panels, names, strict=True):
        (_draw_arm if users[places[name]].arm else _draw_user)(panel, run, places[name])
    panels[-1].set_xlabel("slot")
    panels[-1].xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    figure.align_ylabels()
    style.add_legend(figure, panels)
    part = f", {len(names)} of {len(users):,} users" if len(names) < len(users) else ""
    title = f"{style.plain(run.policy, 20)} on {style.plain(run.scenario.name, 16)}{part}"
    figure.suptitle(title, size="medium")
    return figure


def _draw_arm(panel: Axes, run: Recording, place: int) -> None:
    """Its first two fields, with marks where it is served."""
    user, served = run.scenario.users[place], run.fields["action"][:, place] > 0
    assert user.arm
    for name, axes, ink in zip(user.arm.table.fields, (panel, None), _COLOURS, strict=False):
        axes, values = axes or panel.twinx(), run.fields[f"state_{name}"][:, place]
        axes.plot(run.slot, values, color=ink, linewidth=1, drawstyle="steps-mid")
        axes.set_ylabel(style.plain(name, 12), color=ink)
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        axes.spines["top"].set_visible(False)
        if axes is panel and len(values) <= _MARKED_SLOTS:
            panel.plot(
                run.slot[served], values[served], "^", color=style.BLACK, ms=3, label="served"
            )
    panel.set_title(style.plain(user.name), size="medium", loc="left", pad=3)


def _draw_user(panel: Axes, run: Recording, place: int) -> None:
    user = run.scenario.users[place]
    name, label = _SHOWN[user.kind]
    values, delivered, attempted = (
        run.fields[key][:, place] for key in (name, "delivered", "attempted")
    )
    x, y = run.slot, values
    if user.kind == "aoi":  # it rises to its peak, and drops at once
        drops = np.flatnonzero(delivered[:-1]) + 1
        x, y = np.insert(x, drops, x[drops - 1]), np.insert(y, drops, y[drops] - 1)
    steps = "default" if user.kind == "aoi" else "steps-pre"
    panel.plot(x, y, color=style.BLUE, linewidth=1, drawstyle=steps)
    marks = (
        ("delivered", delivered, "o", style.BLACK),
        ("lost", attempted - delivered, "x", style.RED),
    )
    for event, happened, marker, colour in marks if len(values) <= _MARKED_SLOTS else ():
        look: style.Look = {"color": colour, "markersize": 4 if marker == "x" else 2.5}
        panel.plot(run.slot[happened > 0], values[happened > 0], marker, label=event, **look)
    panel.set_title(style.plain(user.name), size="medium", loc="left", pad=3)
    panel.set_ylabel(label)
    if user.kind != "throughput":
        panel.update_datalim([(run.slot[0], 0), (run.slot[0], 1)])
    panel.yaxis.set_major_locator(MaxNLocator(3, integer=True))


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
