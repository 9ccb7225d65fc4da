"""The generalist's training loop: play paired rollouts in some scenarios, fit, and repeat."""

import warnings
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from aoi_gym.agents import run_folders
from aoi_gym.agents.archive import Archive, check_complete, section
from aoi_gym.agents.family import Family
from aoi_gym.agents.generalist.features import extend_range
from aoi_gym.agents.generalist.hypernetwork import first_weights, with_contexts
from aoi_gym.agents.generalist.policy import LearnedBids
from aoi_gym.agents.generalist.rollouts import play_pairs
from aoi_gym.agents.generalist.update import TrainingBatch, fit, make_batch
from aoi_gym.agents.hyperparameters import GeneralistSettings
from aoi_gym.agents.training.checkpoints import Progress, seeded
from aoi_gym.agents.training.validation import curve_point, validate
from aoi_gym.dynamics.rng import Purpose
from aoi_gym.lagrangian.calibration import seeded_run
from aoi_gym.scenario import Scenario

_REPLICAS = 2  # of each network in a family's validation
_CALIBRATION = 64_000  # slots, for each visit of a network
_OVERHEAD = 3  # a slot takes as long as so many more users would
_LAST_DECAY = 0.15  # of the first


class GeneralistTrainer:
    """Each stage is seeded by the steps before it, so a resumed run ends like an unbroken one."""

    def __init__(self, run: run_folders.Run, checkpoint: Archive | None) -> None:
        assert isinstance(run.settings, GeneralistSettings)
        self._run, self._settings = run, run.settings
        self._family = run.family or Family((run.scenario,))
        if checkpoint:
            for name in ("best", "policy"):
                check_complete(name, section(checkpoint.arrays, name), first_weights(0))
            self._weights = section(checkpoint.arrays, "policy")
            self._range = checkpoint.note["reach"]
        elif run.start:
            self._weights, self._range = run.start.arrays, dict(run.start.note["reach"])
        else:
            self._weights, self._range = first_weights(run.seed), {}
        self._progress = Progress(run, checkpoint, reach=self._range)
        self.curve = self._progress.curve
        if checkpoint:
            self._progress.publish()

    def stages(self, on_steps: Callable[[int], None]) -> Generator[dict[str, Any], None, None]:
        """Train to the end, and yield each point of the curve once it is on disk."""
        if not self.curve:
            yield self._validate_and_save(0)
        steps, settings = self.curve[-1]["steps"], self._settings
        for end in np.linspace(0, settings.steps, settings.validations + 1):
            if end <= steps:
                continue
            with seeded(self._run.seed, steps) as rng, warnings.catch_warnings(action="ignore"):
                while steps < end:
                    steps += self._round(rng, steps, int(end) - steps + 1)
                    on_steps(min(steps, settings.steps))
            yield self._validate_and_save(steps)

    def _round(self, rng: np.random.Generator, steps: int, most: int) -> int:
        """Improve the weights once, and return the slots that this played."""
        settings, batches, played = self._settings, list[TrainingBatch](), 0
        decay = 1 - (1 - _LAST_DECAY) * steps / settings.steps
        for visit in range(settings.networks):
            scenario = self._family.draw(rng)
            extend_range(self._range, scenario)
            policy = LearnedBids(scenario, self._weights, _CALIBRATION, bounded=False)
            self._weights = with_contexts(self._weights, policy.context)
            slots = settings.visit_work // (len(scenario.users) + _OVERHEAD)
            slots = max(min(slots, -((played - most) // (settings.networks - visit))), 1)
            keys = rng.integers(2**64, size=2, dtype=np.uint64)
            pairs = play_pairs(policy, slots, settings.forks, keys)
            played += pairs.slots
            if batch := make_batch(policy, pairs, decay * settings.margin_step):
                batches.append(batch)
        rate = decay * settings.learning_rate
        self._weights = fit(self._weights, batches, rate, settings.updates, rng)
        return played

    def _validate_and_save(self, steps: int) -> dict[str, Any]:
        run = self._run
        if run.family:
            with warnings.catch_warnings(action="ignore"):
                samples = np.array(list(map(self._lagrangian_cost, run.family.for_validation())))
            cost = float(np.exp(np.log(np.maximum(samples, 1e-12)).mean()))
            point = {"steps": steps, "cost": cost, "networks": len(samples)}
        else:
            policy = LearnedBids(run.scenario, self._weights)
            result = validate(run, policy)
            samples = np.array(result.replica_costs)
            point = curve_point(run.scenario, steps, result, policy.means.multipliers)
        return self._progress.save(point, samples, self._weights, {"policy": self._weights})

    def _lagrangian_cost(self, scenario: Scenario) -> float:
        """About the cost with every limit just met. It varies far less than the cost does."""
        slots = self._settings.validation_slots * 10 // max(len(scenario.users), 10) // _REPLICAS
        policy = LearnedBids(scenario, self._weights, 4 * _CALIBRATION)
        run = seeded_run(policy, self._run.seed, _REPLICAS, Purpose.VALIDATION)
        run.play(slots // 10)
        cost, charge = (term.mean() / slots for term in policy.lagrangian(run, slots))
        # The multipliers hold only near the limits, so slack is worth a part of the cost at most.
        return float(max(cost + charge, cost / 2))
