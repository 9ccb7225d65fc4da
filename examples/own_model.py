"""From a step function to its optimum, index and trained agent. The tutorial explains each step."""

from typing import NamedTuple

import aoi_gym


class Sensor(NamedTuple):
    aoi: int = 1
    charge: int = 0


@aoi_gym.arm(start=Sensor())
def sensor(state, action, chance, success=0.8, harvest=0.25):
    if action and not state.charge:
        return None  # not allowed with an empty battery
    aoi = 1 if action and chance(success) else min(state.aoi + 1, 24)
    charge = min(state.charge - action + chance(harvest), 3)
    return Sensor(aoi, charge), {"cost": state.aoi, "sent": action}


sunny = aoi_gym.User("arm", arm=sensor(harvest=0.6), name="sunny", at_most={"sent": 0.4})
shaded = aoi_gym.User("arm", arm=sensor(), name="shaded", weight=2)
network = aoi_gym.Scenario([sunny, shaded], name="solar")

run = aoi_gym.train(network, "ppo", out="runs/solar", overwrite=True)
print(aoi_gym.evaluate(network, {"whittle": "whittle", "PPO": run, "optimal": "optimal"}))

indices = aoi_gym.index_table(network)
indices[indices["aoi"] <= 10].plot().savefig("index.png")
choices = aoi_gym.policy_table(network, run, users="shaded")
choices[choices["aoi[shaded]"] <= 10].plot().savefig("choices.png")
