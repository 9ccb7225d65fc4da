"""Where release 0.1.0 defined `load_trace`."""

from aoi_gym.scenario.readers.traces import load_trace

__all__ = ["load_trace"]
