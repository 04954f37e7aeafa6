"""numba's compiler, without the work that our kernels gain nothing from."""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Linkable(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class ForLinking(Compiler):
    """numba optimises a helper and makes machine code of it, and does both again in each caller that inlines it.

    A helper never runs by itself, so this stops once its code can be linked.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Linkable(self.state.targetctx.codegen(), "helper")


class _PlainlyWrapped(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":
            for function in module.functions:
                if function.blocks:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)


class ForLongCalls(Compiler):
    """The code that unpacks Python's arguments is often longer than the kernel. Optimising it saves a microsecond."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _PlainlyWrapped(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()
