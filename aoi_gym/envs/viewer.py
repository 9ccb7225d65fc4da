"""Rendering an env's last slots, with a lane for each user: as text, a picture or a window."""

import functools
import textwrap
import time
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from aoi_gym.scenario import Scenario, User
from aoi_gym.scenario.user import ALL_KINDS

MAX_LANES = 12
WINDOW = 48  # slots

_BLOCKS = " ▁▂▃▄▅▆▇█"
_TEXT_WIDTH, _INDENT = 88, " " * 17
_ZOOM = 2  # drawn larger and then reduced, for smooth lines
_WIDTH, _LEFT, _SLOT, _HEADER, _LANE, _CHART = (_ZOOM * n for n in (672, 180, 10, 36, 68, 42))
_DETAILS = _ZOOM * 16  # one more line of text
_INK, _FAINT, _RULE, _LOST = "#222222", "#666666", "#dddddd", "#D55E00"
_COLOURS = {"aoi": "#0072B2", "latency": "#E69F00", "throughput": "#009E73", "arm": "#AA4499"}


@dataclass
class Lane:
    """One user's recent slots. A level is its AoI, backlog or throughput so far, or its cost."""

    user: User
    levels: deque[float] = field(default_factory=lambda: deque(maxlen=WINDOW))
    outcomes: deque[bool | None] = field(default_factory=lambda: deque(maxlen=WINDOW))
    deliveries: float = 0
    slots: int = 0
    # Summed where `info` has them.
    attempts: float = 0
    age_cost: float = 0
    sums: Counter[str] = field(default_factory=Counter)  # of an arm's measures
    state: str = ""

    @property
    def top(self) -> float:
        if self.user.arm:
            return max(self.levels, default=0) or 1
        if self.user.kind == "throughput":
            return max(2 * (self.user.min_throughput or 0.1), 1.2 * max(self.levels, default=0))
        return max(8 if self.user.kind == "aoi" else 4, max(self.levels, default=0))

    @property
    def reading(self) -> str:
        level = self.levels[-1] if self.levels else 0
        if self.user.arm:
            return f"cost {level + self.user.arm.least_cost:.3g}"
        if self.user.kind == "throughput":
            return f"rate {level:.2f}, target {self.user.min_throughput:g}"
        return f"{'AoI' if self.user.kind == 'aoi' else 'backlog'} {level:.0f}"

    @property
    def details(self) -> str:
        """The age penalty and the limits, with each mean so far against its limit."""
        user, slots, parts = self.user, self.slots or 1, [self.state] if self.state else []
        for key, name, limit, *_ in user.arm_limits:
            parts.append(
                f"{name} {self.sums[name] / slots:.3g} ({key.replace('_', ' ')} {limit:g})"
            )
        if user.age_cost != "linear":
            parts.append(user.age_cost if isinstance(user.age_cost, str) else "listed cost")
        if user.max_aoi is not None:
            label = "mean AoI" if user.age_cost == "linear" else "mean"
            parts.append(f"{label} {self.age_cost / slots:.3g} (at most {user.max_aoi:.3g})")
        if user.kind == "aoi" and user.min_throughput is not None:
            parts.append(f"rate {self.deliveries / slots:.3g} (at least {user.min_throughput:.3g})")
        if user.max_attempts is not None:
            parts.append(f"attempts {self.attempts / slots:.3g} (at most {user.max_attempts:.3g})")
        if user.is_hidden:
            parts.append("hidden channel")
        return ", ".join(parts)


class Viewer:
    def __init__(self, scenario: Scenario, mode: str, frames_per_second: int) -> None:
        self._users, self._mode, self._pause = scenario.users, mode, 1 / frames_per_second
        self._window: Any = None
        self._owners = scenario.owners.tolist()
        self.clear()

    def clear(self) -> None:
        # Taking the kinds in turn keeps each kind in view when not all users fit.
        turns, seen = [], dict.fromkeys(ALL_KINDS, 0)
        for position, user in enumerate(self._users):
            seen[user.kind] += 1
            turns.append((seen[user.kind], position))
        shown = sorted(position for _, position in sorted(turns)[:MAX_LANES])
        self._lanes = {position: Lane(self._users[position]) for position in shown}
        self._slot, self._headline = 0, "ready"

    def record(self, actions: list[int], info: dict[str, Any]) -> None:
        self._slot += 1
        served = {self._owners[action] for action in actions if action < len(self._owners)}
        for position, lane in self._lanes.items():
            delivered = info["delivered"][position]
            lane.deliveries += delivered
            lane.slots += 1
            if "attempted" in info:
                lane.attempts += info["attempted"][position]
                lane.age_cost += info["age_cost"][position]
            level = info["aoi" if lane.user.kind == "aoi" else "backlog"][position]
            if arm := lane.user.arm:
                level, delivered = (
                    info["measure_cost"][position] - arm.least_cost,
                    info["action"][position],
                )
                lane.sums.update({x: info[f"measure_{x}"][position] for x in arm.table.measures})
                lane.state = ", ".join(
                    f"{x} {info[f'state_{x}'][position]:g}" for x in arm.table.fields
                )
            is_rate = lane.user.kind == "throughput"
            lane.levels.append(float(lane.deliveries / self._slot if is_rate else level))
            is_marked = delivered if arm else position in served
            lane.outcomes.append(bool(delivered) if is_marked else None)
        events = []
        for action in sorted(served):
            outcome = "lost" if info["backlog"][action] else "no packet"
            outcome = "delivered" if info["delivered"][action] else outcome
            if self._users[action].arm:
                outcome = f"action {way:.0f}" if (way := info["action"][action]) else "not allowed"
            events.append(f"served {self._users[action].name[:24]}, {outcome}")
        several = f"served {len(events)} users, {info['delivered'].sum():.0f} delivered"
        event = several if len(events) > 1 else events[0] if events else "idle"
        self._headline = f"slot {self._slot}: {event}"
        if self._mode == "human":
            self.render()

    def render(self) -> Any:
        if self._mode == "ansi":
            return self._text()
        if self._mode == "rgb_array":
            return self._frame()
        self._show()
        return None

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window.figure)
            self._window = None

    def _footnote(self) -> str:
        hidden = len(self._users) - len(self._lanes)
        return f"and {hidden:,} more users" if hidden else ""

    def _text(self) -> str:
        lines = [f"{self._headline}   ({_legend(self._lanes.values(), ', ')})"]
        for lane in self._lanes.values():
            top = lane.top
            bars = "".join(_BLOCKS[-int(-8 * level // top)] for level in lane.levels)
            marks = "".join({True: "●", False: "×", None: " "}[seen] for seen in lane.outcomes)
            lines.append(f"{lane.user.name[:16]:16} {bars:{WINDOW}} {lane.reading}")
            lines.append(_INDENT + marks)
            lines += textwrap.wrap(
                lane.details, _TEXT_WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT
            )
        return "\n".join([*lines, self._footnote()]).rstrip(" \n") + "\n"

    def _frame(self) -> NDArray[np.uint8]:
        return _draw_frame(self._headline, self._lanes.values(), self._footnote())

    def _show(self) -> None:
        """Use a window where there is a display, and the terminal where there is none."""
        from matplotlib import pyplot

        if self._window is None:
            panel = pyplot.figure("aoi-gym").add_axes((0, 0, 1, 1))
            panel.set_axis_off()
            self._window = panel.imshow(self._frame())
        if self._window.figure.canvas.required_interactive_framework:
            self._window.set_data(self._frame())
            pyplot.pause(self._pause)
        else:
            print(self._text())
            time.sleep(self._pause)


def _legend(lanes: Collection[Lane], gap: str) -> str:
    events = sorted({"served" if lane.user.arm else "delivered" for lane in lanes})
    return f"● {' or '.join(events)}" + f"{gap}× lost" * ("delivered" in events)


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    import matplotlib  # slow, and text needs none of it

    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(path, _ZOOM * size)


def _draw_frame(headline: str, lanes: Collection[Lane], footnote: str) -> NDArray[np.uint8]:
    pitch = _LANE + _DETAILS if any(lane.details or lane.user.arm for lane in lanes) else _LANE
    height = _HEADER + pitch * len(lanes) + (40 if footnote else 0)
    image = Image.new("RGB", (_WIDTH, height), "white")
    pen = ImageDraw.Draw(image)
    pen.text((20, 18), headline, _INK, _font(14))
    pen.text((_WIDTH - 24, 22), _legend(lanes, "   "), _FAINT, _font(12), anchor="ra")
    for row, lane in enumerate(lanes):
        _draw_lane(pen, lane, _HEADER + row * pitch)
    pen.text((20, height - 38), footnote, _FAINT, _font(12))
    return np.array(image.reduce(_ZOOM))


def _draw_details(pen: ImageDraw.ImageDraw, text: str, top: int) -> None:
    """Start under the chart, or further left and smaller if the text is long."""
    size, right = 10, _WIDTH - 20
    while size > 4 and pen.textlength(text, _font(size)) > right - 20:
        size -= 1
    left = min(_LEFT, right - pen.textlength(text, _font(size)))
    pen.text((left, top), text, _FAINT, _font(size))


def _draw_lane(pen: ImageDraw.ImageDraw, lane: Lane, top: int) -> None:
    colour, floor, right = _COLOURS[lane.user.kind], top + _CHART, _LEFT + WINDOW * _SLOT
    name = lane.user.name
    while pen.textlength(name, _font(14)) > _LEFT - 40:
        name = name[:-2] + "…"
    pen.text((20, top + 14), name, colour, _font(14))
    pen.text((20, top + 54), lane.reading, _FAINT, _font(12))
    _draw_details(pen, lane.details, floor + 30)
    pen.line([(_LEFT, floor), (right, floor)], _RULE, 2)

    scale = _CHART / lane.top
    points = [
        (_LEFT + slot * _SLOT, floor - level * scale) for slot, level in enumerate(lane.levels)
    ]
    if lane.user.kind in ("latency", "arm"):
        for x, y in points:
            pen.rectangle([(x + 2, y), (x + _SLOT - 2, floor)], colour if y < floor else _RULE)
    elif lane.user.kind == "aoi":
        # Within a slot the AoI climbs by one, up to the value that the slot's cost counts.
        teeth = [corner for x, y in points for corner in ((x, y + scale), (x + _SLOT, y))]
        pen.line(teeth, colour, 4, joint="curve")
    else:
        target = floor - (lane.user.min_throughput or 0) * scale
        for x in range(_LEFT, right, _SLOT):
            pen.line([(x, target), (x + _SLOT // 2, target)], _FAINT, 2)
        pen.line([(x + _SLOT / 2, y) for x, y in points], colour, 4, joint="curve")
    for (x, _), outcome in zip(points, lane.outcomes, strict=True):
        if outcome is not None:
            mark, ink, size = ("●", colour, 10) if outcome else ("×", _LOST, 13)
            pen.text((x + _SLOT / 2, floor + 16), mark, ink, _font(size), anchor="mm")
