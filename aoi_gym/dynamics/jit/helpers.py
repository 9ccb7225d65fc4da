"""Compiling the functions that only kernels call, with as little work as possible."""

import copy
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler, compiler_machinery, ir, ir_utils, registry, untyped_passes

# Kernels never allocate, so reference counting (the private _nrt) is off; the manual's page on
# speed has what that buys.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Helper(registry.CPUDispatcher):  # type: ignore[misc]
    is_switch = False

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Python runs it as plain Python."""
        return self.py_func(*arguments, **options)

    def get_call_template(self, arguments: Any, options: Any) -> Any:
        """numba would compile it again for each constant, such as a counter's first value."""
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), options)


def helper(function: Callable[..., Any], is_switch: bool = False, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return function
    options |= {**OPTIONS, "nopython": True, "no_cpython_wrapper": True}
    compiled = _Helper(function, targetoptions=options, pipeline_class=_Compiler)
    compiled.is_switch = is_switch
    return compiled


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """It is optimised and turned into machine code only as a part of each kernel that calls it."""

    @property
    def codegen(self) -> Any:
        detached = copy.copy(self._codegen)
        detached.set_env = lambda name, environment: None
        return detached

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _SetSwitches(compiler_machinery.FunctionPass):  # type: ignore[misc]
    """Replace each switch of an argument by its value, so that numba prunes the dead branch."""

    _name = "aoi_gym_set_switches"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        code = state.func_ir
        code._definitions = ir_utils.build_definitions(code.blocks)
        for block in code.blocks.values():
            for step in block.find_insts(ir.Assign):
                if getattr(step.value, "op", None) != "call" or len(step.value.args) != 1:
                    continue
                names = step.value.func, *step.value.args
                called, given = (ir_utils.guard(ir_utils.get_definition, code, x) for x in names)
                test = called.value if isinstance(called, ir.Global) else None
                if isinstance(test, _Helper) and test.is_switch and isinstance(given, ir.Arg):
                    kind = state.args[given.index]
                    fields = (None if field == numba.none else field for field in kind)
                    step.value = ir.Const(test(kind.instance_class(*fields)), step.loc)
        code._definitions = ir_utils.build_definitions(code.blocks)
        return True


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        self.state.library = _Library(self.state.targetctx.codegen(), self.state.func_id.func_name)
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_SetSwitches, untyped_passes.IRProcessing)
        passes.finalize()
        return [passes]
