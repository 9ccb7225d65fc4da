"""What the env shows of its last slots: as text, as a picture, or in a window."""

import textwrap
import time
from typing import Any

from aoi_gym.envs.lanes import WINDOW, Lane
from aoi_gym.scenario import Scenario

MAX_LANES = 12

_BLOCKS = " ▁▂▃▄▅▆▇█"
_TEXT_WIDTH, _INDENT = 88, " " * 17


class Viewer:
    def __init__(self, scenario: Scenario, mode: str, frames_per_second: int) -> None:
        self._users, self._mode, self._pause = scenario.users, mode, 1 / frames_per_second
        self._window: Any = None
        self.clear()

    def clear(self) -> None:
        # Taking the kinds in turn keeps each kind in view when not all users fit.
        turns, seen = [], dict.fromkeys(("aoi", "latency", "throughput"), 0)
        for position, user in enumerate(self._users):
            seen[user.kind] += 1
            turns.append((seen[user.kind], position))
        shown = sorted(position for _, position in sorted(turns)[:MAX_LANES])
        self._lanes = {position: Lane(self._users[position]) for position in shown}
        self._slot, self._headline = 0, "ready"

    def record(self, served: list[int], info: dict[str, Any]) -> None:
        self._slot += 1
        for position, lane in self._lanes.items():
            delivered = info["delivered"][position]
            lane.deliveries += delivered
            if "attempted" in info:
                lane.slots += 1
                lane.attempts += info["attempted"][position]
                lane.age_cost += info["age_cost"][position]
            level = info["aoi" if lane.user.kind == "aoi" else "backlog"][position]
            is_rate = lane.user.kind == "throughput"
            lane.levels.append(float(lane.deliveries / self._slot if is_rate else level))
            lane.outcomes.append(bool(delivered) if position in served else None)
        events = []
        for action in sorted(set(served) - {len(self._users)}):
            outcome = "lost" if info["backlog"][action] else "no packet"
            outcome = "delivered" if info["delivered"][action] else outcome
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
            return self._picture()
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
        lines = [f"{self._headline}   (● delivered, × lost)"]
        for lane in self._lanes.values():
            top = lane.top
            bars = "".join(_BLOCKS[-int(-8 * level // top)] for level in lane.levels)
            marks = "".join({True: "●", False: "×", None: " "}[seen] for seen in lane.outcomes)
            lines += [
                f"{lane.user.name[:16]:16} {bars:{WINDOW}} {lane.reading}",
                f"{'':16} {marks}",
            ]
            lines += textwrap.wrap(
                lane.details, _TEXT_WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT
            )
        return "\n".join([*lines, self._footnote()]).rstrip(" \n") + "\n"

    def _picture(self) -> Any:
        from aoi_gym.envs.picture import draw_frame

        return draw_frame(self._headline, list(self._lanes.values()), self._footnote())

    def _show(self) -> None:
        """Use a window where there is a display, and the terminal where there is none."""
        from matplotlib import pyplot

        if self._window is None:
            panel = pyplot.figure("aoi-gym").add_axes((0, 0, 1, 1))
            panel.set_axis_off()
            self._window = panel.imshow(self._picture())
        if self._window.figure.canvas.required_interactive_framework:
            self._window.set_data(self._picture())
            pyplot.pause(self._pause)
        else:
            print(self._text())
            time.sleep(self._pause)
