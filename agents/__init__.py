"""PPO and DQN schedulers. `aoi_gym.train` trains one; `aoi_gym.make_policy` loads it."""
