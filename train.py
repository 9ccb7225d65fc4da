"""Train PPO and DQN on the paper's network, and compare them with its policies. Try --help."""

import sys

from aoi_gym.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
