"""One run, user by user: the AoI's sawtooth, a queue's backlog, or a throughput debt."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aoi_gym.comparison.plots import style
from aoi_gym.errors import InputError, check_choice
from aoi_gym.scenario.user import KINDS
from aoi_gym.simulation.recording import Recording

_DEFAULT_USERS, _MOST_USERS, _MARKED_SLOTS = 6, 24, 300
_SHOWN = {"aoi": ("aoi", "AoI"), "latency": ("backlog",) * 2, "throughput": ("debt",) * 2}


def plot_sawtooth(run: Recording, names: Iterable[str] | None) -> Figure:
    users = run.scenario.users
    if names is None:
        by_kind = sorted(users, key=lambda user: KINDS.index(user.kind))
        names = [user.name for user in by_kind[:_DEFAULT_USERS]]
    names, places = list(names), {user.name: place for place, user in enumerate(users)}
    if not 1 <= len(names) <= _MOST_USERS:
        raise InputError(f"users must name from 1 to {_MOST_USERS} users", "users")
    for name in names:
        check_choice("user", name, places)
    figure, panels = style.new_figure(style.COLUMN, 0.9 + len(names), len(names), sharex=True)
    for panel, name in zip(panels, names, strict=True):
        _draw(panel, run, places[name])
    panels[-1].set_xlabel("slot")
    panels[-1].xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    figure.align_ylabels()
    style.add_legend(figure, panels)
    part = f", {len(names)} of {len(users):,} users" * (len(names) < len(users))
    title = f"{style.plain(run.policy, 20)} on {style.plain(run.scenario.name, 16)}{part}"
    figure.suptitle(title, size="medium")
    return figure


def _draw(panel: Axes, run: Recording, place: int) -> None:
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
        look: dict[str, Any] = {"color": colour, "markersize": 4 if marker == "x" else 2.5}
        panel.plot(run.slot[happened > 0], values[happened > 0], marker, label=event, **look)
    panel.set_title(style.plain(user.name), size="medium", loc="left", pad=3)
    panel.set_ylabel(label)
    if user.kind != "throughput":
        panel.update_datalim([(run.slot[0], 0), (run.slot[0], 1)])
    panel.yaxis.set_major_locator(MaxNLocator(3, integer=True))
