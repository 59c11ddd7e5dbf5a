"""Optimise each kernel once, together with all that it calls.

numba optimises every function and turns it into machine code, and then does both again within each
of its callers. A function that only kernels call needs neither. This halves the time to compile.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from robustopt.kernels.runtime.records import describe_arguments

#: What the classes below replace or call in numba's library. Without any, it compiles as usual.
_MEMBERS = (
    "add_ir_module",
    "get_pointer_to_function",
    "_finalize_final_module",
    "_optimize_final_module",
)
AVAILABLE = all(hasattr(JITCodeLibrary, name) for name in _MEMBERS)


class _Library(JITCodeLibrary):
    def add_ir_module(self, ir_module: Any) -> None:
        describe_arguments(ir_module, self._codegen.target_data)
        super().add_ir_module(ir_module)


class _WithoutAddresses:
    """A code generator, for a function that never gets machine code of its own."""

    def __init__(self, codegen: Any) -> None:
        self._own = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def set_env(self, name: str, environment: Any) -> None:
        """No address can hold the environment, and only a wrapper for Python would read it."""


class _Part(_Library):
    """A function that only kernels call. It is kept as it was written, with its callees."""

    @property
    def codegen(self) -> Any:
        return _WithoutAddresses(self._codegen)

    def _optimize_final_module(self) -> None:
        """The kernel that it is linked into does that."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Whole(_Library):
    """A kernel that Python calls."""

    def _optimize_final_module(self) -> None:
        # Nothing else calls these copies, so their unused arguments can go.
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class Linker(Compiler):
    """numba's own pipeline, which writes into the libraries above."""

    def define_pipelines(self) -> Any:
        state = self.state
        if AVAILABLE and state.library is None:
            kind = _Part if state.flags.no_cpython_wrapper else _Whole
            state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        return super().define_pipelines()
