"""Compile a helper only as far as its callers need.

numba optimises every function and makes machine code of it, and then does both again in each caller that it is
inlined into. A helper never runs by itself, so this pipeline stops once its code can be linked, which halves the wait.
It leans on numba's insides, so versions that we have not tried get the usual pipeline.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TRIED = (0, 61) <= numba.version_info.short <= (0, 68)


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


class _ForLinking(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Linkable(self.state.targetctx.codegen(), "helper")


HELPER_PIPELINE = _ForLinking if _TRIED else Compiler
