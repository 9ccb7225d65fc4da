"""`IndexRule`: a researcher's function of one user, with its options, for any scenario."""

import functools
import inspect
import os
import pickle
from collections.abc import Callable, Mapping
from typing import Any, Self

import cloudpickle

from aoi_gym.errors import InputError, quote
from aoi_gym.policy.checked_rule import IndexPolicy
from aoi_gym.scenario import Scenario, ScenarioLike
from aoi_gym.signatures import checked_options, named_with, options_of, with_options

Function = Callable[..., Any]


class IndexRule:
    """A rule that fits any scenario.

    `rule(power=3)` is the same rule with other options, `rule(scenario)` is a policy with
    `predict`, and `rule(user)` is the function's value.
    """

    _policy_type: type[IndexPolicy] = IndexPolicy

    def __init__(
        self, function: Function, options: Mapping[str, Any], compiled: bool | None
    ) -> None:
        self.function, self.compiled, self.__doc__ = function, compiled, function.__doc__
        self.__name__ = getattr(function, "__name__", type(function).__name__).strip("<>")
        self.parameters = options_of(function, skip=1)
        self.options = checked_options(self.__name__, self.parameters, options)

    @classmethod
    def of(cls, function: Function, compiled: bool | None = None) -> Self:
        """Make a rule of a function, another rule, or a partial of either."""
        options: dict[str, Any] = {}
        if isinstance(function, functools.partial) and not function.args:
            options, function = function.keywords, function.func
        if isinstance(function, IndexRule):
            options, function = function.options | options, function.function
        if not callable(function) or inspect.isclass(function) or not options_of(function):
            raise InputError(
                f"index_policy needs a function such as def rule(user), not {quote(function)}"
            )
        return cls(function, options, compiled)

    @property
    def name(self) -> str:
        return named_with(self.__name__, self.options)

    def __call__(self, subject: Any = None, /, *values: Any, **options: Any) -> Any:
        if subject is None:
            return type(self)(self.function, self.options | options, self.compiled)
        if isinstance(subject, Scenario | str | os.PathLike):
            return self.policy_for(subject, **options)
        placed = list(self.parameters)[: len(values)]
        kept = {name: value for name, value in self.options.items() if name not in placed}
        return self.function(subject, *values, **kept | options)

    def policy_for(self, scenario: ScenarioLike, /, **options: Any) -> IndexPolicy:
        seed = 0 if "seed" in self.parameters else options.pop("seed", 0)
        rule = self(**options)
        values = checked_options(rule.name, rule.parameters, rule.options, complete=True)
        function = with_options(rule.function, values)
        return self._policy_type(scenario, function, rule.name, rule.compiled, seed=seed)

    def as_function(self) -> Function:
        """What stands for this rule when another rule calls it."""
        return with_options(self.function, self.options) if self.options else self.function

    def __getattr__(self, name: str) -> Any:
        remedy = "; get a policy from aoi_gym.make_policy(rule, scenario)"
        message = f"an index rule has no attribute {name!r}"
        raise AttributeError(message + remedy if name == "predict" else message)

    def __reduce__(self) -> tuple[Any, ...]:
        # The function's name now leads to this object, so plain pickle could not find it.
        parts = cloudpickle.dumps((self.function, self.options, self.compiled))
        return _restore, (parts, type(self))

    def __deepcopy__(self, _: Any) -> "IndexRule":
        return type(self)(self.function, self.options, self.compiled)

    def __repr__(self) -> str:
        return f"<index rule {self.name}>"


def _restore(parts: bytes, kind: type[IndexRule] = IndexRule) -> IndexRule:
    return kind(*pickle.loads(parts))
