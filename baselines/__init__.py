"""The policies that are not learned. `aoi_gym.make_policy` builds them by name."""
