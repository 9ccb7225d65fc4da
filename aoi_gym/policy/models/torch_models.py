"""Torch modules as actors, and tracing torch code into an ONNX graph."""

import contextlib
import io
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.backends import mha
from torch.distributions import Categorical, Distribution

from aoi_gym.errors import InputError
from aoi_gym.policy.models.actors import Actor, Answer, FunctionActor, Query, as_array
from aoi_gym.scenario import Scenario

_OPSET = 17
# A trace would freeze whatever Python learns through these.
_READS = {"__bool__", "__float__", "__index__", "__int__", "__array__", "item", "numpy", "tolist"}


@contextlib.contextmanager
def inference(module: nn.Module) -> Iterator[None]:
    """Evaluation mode on one thread, as more threads slow a small network down."""
    modes, threads = {part: part.training for part in module.modules()}, torch.get_num_threads()
    try:
        with contextlib.suppress(NotImplementedError):  # `torch.export` fixes the mode
            module.eval()
        torch.set_num_threads(1)
        yield
    finally:
        torch.set_num_threads(threads)
        for part, mode in modes.items():
            part.training = mode


def torch_where(condition: Any, chosen: Any, other: Tensor) -> Tensor:
    return torch.where(torch.as_tensor(condition, device=other.device), chosen, other)


class _Watched(Tensor):
    """Notices when Python looks at a number that was computed from the inputs."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _READS:
            raise InputError(f"its Python code reads the values of tensors ({func.__name__})")
        return super().__torch_function__(func, types, args, kwargs)  # type: ignore[no-untyped-call]


class _Traced(nn.Module):
    def __init__(self, module: nn.Module, function: Callable[..., Any]) -> None:
        super().__init__()
        self.module, self._functions = module, [function]

    def forward(self, *inputs: Tensor) -> Any:
        def length(value: Any, plain: Any = len) -> Any:
            return value.shape[0] if isinstance(value, Tensor) else plain(value)

        # A trace takes `len(batch)` for a constant, but follows `batch.shape[0]`.
        with mock.patch("builtins.len", length):
            return self._functions[0](*inputs)


@contextlib.contextmanager
def _traceable() -> Iterator[None]:
    """Turn off what cannot be exported, and the exporter's dump of a failed graph to stdout."""
    with contextlib.ExitStack() as restoring:
        restoring.callback(Distribution.set_default_validate_args, Distribution._validate_args)
        restoring.callback(mha.set_fastpath_enabled, mha.get_fastpath_enabled())
        Distribution.set_default_validate_args(False)
        mha.set_fastpath_enabled(False)
        restoring.enter_context(mock.patch("torch._C._jit_onnx_log", create=True))
        restoring.enter_context(warnings.catch_warnings(action="ignore"))
        yield


def trace(
    module: nn.Module,
    inputs: Sequence[Tensor],
    input_names: Sequence[str],
    output_names: Sequence[str],
    function: Callable[..., Any] | None = None,
) -> bytes:
    """Export a module, or a function that uses its weights, for batches of any size.

    Raises an InputError with the reason if a graph could not do what the code does.
    """
    traced, content = _Traced(module, function or module), io.BytesIO()
    with inference(traced), torch.no_grad(), _traceable():
        try:
            with torch.random.fork_rng(devices=[]):
                before = torch.get_rng_state()
                traced(*(part.clone().as_subclass(_Watched) for part in inputs))
                if not torch.equal(before, torch.get_rng_state()):
                    raise InputError("it draws random numbers")
            # The newer exporter takes seconds, where this one takes milliseconds.
            torch.onnx.export(
                traced,
                tuple(inputs),
                content,  # type: ignore[arg-type]
                input_names=list(input_names),
                output_names=list(output_names),
                dynamic_axes={name: {0: "batch"} for name in (*input_names, *output_names)},
                opset_version=_OPSET,
                **({"dynamo": False} if torch.__version__ >= "2.5" else {}),  # type: ignore[arg-type]
            )
        except InputError:
            raise
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"torch cannot export it ({type(error).__name__}: {cause})") from None
    return content.getvalue()


class TorchActor(Actor):
    """A model whose weights are in a torch module."""

    module: nn.Module

    def tensors(self, query: Query) -> tuple[list[Tensor], Any]:
        """`__call__`, with tensors in the query and in the answer, so that it can be traced."""
        raise NotImplementedError

    def made_for(self, scenario: Scenario) -> Actor:
        if any(weights.isnan().any() for weights in self.module.parameters()):
            raise InputError("its weights hold NaN; its training has diverged")
        return self

    def running(self) -> contextlib.AbstractContextManager[object]:
        return inference(self.module)

    def _like(self) -> Tensor:
        """A tensor of the type, and on the device, that the module computes with."""
        stored = itertools.chain(self.module.parameters(), self.module.buffers())
        return next((part for part in stored if part.is_floating_point()), torch.zeros(0))

    def graph(self, example: Query) -> bytes:
        def function(query: Query) -> tuple[Tensor, ...]:
            outputs, state = self.tensors(query)
            return (state, *outputs) if self.state_size else tuple(outputs)

        names = ["next_state", "output"] if self.state_size else ["output"]
        return self.traced(function, example, self.state_size, names)

    def traced(
        self, function: Callable[[Query], Any], example: Query, state_size: int, outputs: list[str]
    ) -> bytes:
        """Trace a function of a query, under the names that aoi-gym's files give their inputs."""
        if self.takes_state:
            raise InputError("it keeps a state of its own form")
        given = {"observation": torch.tensor(example.inputs)}
        if state_size:
            given["state"] = torch.zeros(len(example.inputs), state_size)
        if example.masks is not None:
            given["action_masks"] = torch.tensor(example.masks)

        def on_tensors(*inputs: Tensor) -> Any:
            named: dict[str, Any] = dict(zip(given, inputs, strict=True))
            parts = named["observation"], named.get("action_masks"), named.get("state")
            return function(Query(*parts, sample=example.sample))

        inputs = [part.to(self._like().device) for part in given.values()]
        return trace(self.module, inputs, list(given), outputs, on_tensors)


class ModuleActor(TorchActor, FunctionActor):
    """A torch module, or one of its methods."""

    def __init__(self, module: nn.Module, method: Callable[..., Any] | None, name: str) -> None:
        if not method and getattr(module.forward, "__func__", None) is nn.Module.forward:
            parts = ", ".join(part for part, _ in module.named_children()) or "none"
            raise InputError(
                "it has no forward method. Give the part that computes logits or actions, as in "
                f"aoi_gym.as_policy(agent.actor) (its parts: {parts}), or a method that samples, "
                "as in aoi_gym.as_policy(agent.get_action_and_value)"
            )
        super().__init__(method or module, name, method or module.forward)
        self.module = module

    def __call__(self, query: Query) -> Answer:
        masks = None if query.masks is None else torch.tensor(query.masks)
        with torch.no_grad():
            given = query._replace(inputs=torch.tensor(query.inputs), masks=masks)  # type: ignore[arg-type]
            outputs, state = self.tensors(given)
        return [as_array(output) for output in outputs], state

    def tensors(self, query: Query) -> tuple[list[Tensor], Any]:
        like, given = self._like(), tuple[Any, ...](query)
        masks = given[1].to(like.device) if self.takes_masks else None
        outputs, state = self.apply(given[0].to(like), masks, query)
        outputs = [_unwrapped(output, query.sample) for output in outputs]
        return [output for output in outputs if isinstance(output, Tensor)] or outputs, state


def _unwrapped(output: Any, sample: bool) -> Any:
    if isinstance(output, Categorical):
        return output.logits
    if isinstance(output, Distribution):
        return output.sample() if sample else output.mode
    return output
