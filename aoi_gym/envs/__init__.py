"""The environments: thin adapters over `aoi_gym.dynamics.batch`."""
