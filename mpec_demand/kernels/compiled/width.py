"""The width of the processor's vectors, and a compiler that uses all of it.

On Intel's processors LLVM fills only half of a 512-bit register unless a function asks for more. Numba has no option
for that, other than one for the whole process, which would change the user's own compiled code too.
"""

from typing import Any

from llvmlite import binding
from numba.core import compiler, lowering
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering

try:
    WIDE = bool(binding.get_host_cpu_features().get("avx512f"))
except RuntimeError:
    WIDE = False


class _Lower(lowering.Lower):
    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        set.add(self.function.attributes, '"prefer-vector-width"="512"')  # Its own `add` takes only bare words.


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "mpec_demand_lowering"
    lowering_class = _Lower


class Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for each in pipelines if WIDE else ():
            each.passes = [(_Lowering if step is NativeLowering else step, note) for step, note in each.passes]
        return pipelines
