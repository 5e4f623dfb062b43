"""Compiler pipelines that optimise a kernel once, together with all that it calls.

By itself numba optimises every function with its callees linked in, and makes machine code of that, so a function
that is eight calls deep is compiled eight times.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# The names of the kernels that were optimised so, which shows that numba still calls the hook below.
linked: set[str] = set()


class _PartLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Keep a copy for the callers to link, and leave nothing of this one to make machine code of."""
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        for function in self.get_defined_functions():
            function.linkage = "available_externally"


class _WholeLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Make the callees private before optimising, so that LLVM may drop the arguments that they do not read."""
        for function in self.get_defined_functions():
            if function.linkage.name == "linkonce_odr" and not function.name.startswith("NRT_"):
                function.linkage = "internal"
        super()._optimize_final_module()
        linked.add(self.name)


def _pipeline_into(library_type: type[JITCodeLibrary]) -> type[Compiler]:
    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library_type(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Pipeline


PART_PIPELINE = _pipeline_into(_PartLibrary)
WHOLE_PIPELINE = _pipeline_into(_WholeLibrary)
