"""The version, where any layer may read it."""

VERSION = "0.3.0"
