"""Compiling a researcher's rule to a C function, with numba passes that rewrite and check it."""

import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import llvmlite.ir
import numba
from numba.core import compiler, compiler_machinery, ir, ir_utils, typed_passes, untyped_passes
from numba.extending import intrinsic

from aoi_gym.errors import check_choice
from aoi_gym.scenario.user import ALL_KINDS


@numba.njit(forceinline=True)  # type: ignore[untyped-decorator]
def _power(base: Any, exponent: Any) -> Any:
    """On machine integers, 2 ** 64 and 2 ** -1 would both be 0 without a word."""
    return (1.0 * base) ** exponent


@numba.njit(forceinline=True)  # type: ignore[untyped-decorator]
def _is_among(user: Any, kinds: tuple[bool, ...]) -> Any:
    """Comparing text would double a rule's time, and take seconds to compile."""
    is_among = (user.is_aoi & kinds[0]) | (user.is_latency & kinds[1])
    return is_among | (user.is_throughput & kinds[2]) | (user.is_arm & kinds[3])


def _kind_test(code: Any, operation: Any) -> tuple[Any, tuple[bool, ...]] | None:
    """The user, and the kinds that pass, if the operation compares its kind with constants."""
    for one, other in ((operation.lhs, operation.rhs), (operation.rhs, operation.lhs)):
        field = ir_utils.guard(ir_utils.get_definition, code, one)
        written = getattr(ir_utils.guard(ir_utils.get_definition, code, other), "value", None)
        is_kind = isinstance(field, ir.Expr) and field.op == "getattr" and field.attr == "kind"
        is_known = isinstance(written, tuple if operation.fn is operator.contains else str)
        if is_kind and is_known:
            kinds = written if isinstance(written, tuple) else (written,)
            for kind in kinds:
                check_choice("kind", kind, ALL_KINDS)
            return field.value, tuple(
                (kind in kinds) != (operation.fn is operator.ne) for kind in ALL_KINDS
            )
    return None


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Rewrites(compiler_machinery.FunctionPass):  # type: ignore[misc]
    _name = "aoi_gym_rewrites"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        for block in code.blocks.values():
            for step in list(block.find_insts(ir.Assign)):
                value = step.value
                if not (isinstance(value, ir.Expr) and value.op.endswith("binop")):
                    continue
                if value.fn in (operator.pow, operator.ipow):
                    _call_instead(block, step, _power, value.lhs, value.rhs)
                is_test = value.fn in (operator.eq, operator.ne, operator.contains)
                if is_test and (test := _kind_test(code, value)):
                    _call_instead(block, step, _is_among, *test)
        return True


def _call_instead(block: Any, step: Any, *function_and_arguments: Any) -> None:
    variables = []
    for part in function_and_arguments:
        if isinstance(part, ir.Var):
            variables.append(part)
        else:
            variables.append(block.scope.make_temp(step.loc))
            block.body.insert(0, ir.Assign(ir.Global("", part, step.loc), variables[-1], step.loc))
    step.value = ir.Expr.call(variables[0], variables[1:], (), step.loc)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _RefuseWrites(compiler_machinery.AnalysisPass):  # type: ignore[misc]
    """numba refuses a write to an outside array, but drops one to a frozen dict without a word."""

    _name = "aoi_gym_refuse_writes"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for step in block.find_insts((ir.SetItem, ir.StaticSetItem, ir.SetAttr)):
                if isinstance(state.typemap[step.target.name], numba.types.Record):
                    raise numba.TypingError("it writes to a dict", step.loc)
        return False


class _RuleCompiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Rewrites, untyped_passes.FixupArgs)
        passes.add_pass_after(_RefuseWrites, typed_passes.NopythonTypeInference)
        passes.finalize()
        return [passes]


@functools.cache
def _compiled_once(function: Callable[..., Any]) -> Any:
    return numba.njit(function, forceinline=True)


def rule_part(function: Callable[..., Any]) -> Any:
    """Mark a rule, or a helper that it calls, for the compiler."""
    return numba.njit(function, forceinline=True, boundscheck=True, pipeline_class=_RuleCompiler)


def c_function(rule: Any, join: Callable[..., Any], read: Any, *record_types: Any) -> Any:
    """Compile `rule(join(now, fixed, state))` for two records. It gives NaN where it raises."""
    joined, state_at = _compiled_once(join), _compiled_once(read)

    def score(now: Any, fixed: Any) -> Any:
        try:
            user = joined(now, fixed, state_at(now.state_row))
            return 1.0 * rule(user)  # numba has no float() of a bool
        except Exception:
            return math.nan

    signature = numba.float64(*map(numba.from_dtype, record_types))
    with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
        return numba.cfunc(signature, forceinline=True)(score)


@intrinsic  # type: ignore[untyped-decorator]
def score_at(_typing_context: Any, address: Any, now: Any, fixed: Any) -> Any:
    """In a kernel, call a `c_function` by its `address`."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        types = [value.type for value in values[1:]]
        kind = llvmlite.ir.FunctionType(llvmlite.ir.DoubleType(), types)
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return numba.float64(numba.intp, now, fixed), generate
