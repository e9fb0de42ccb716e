"""Call a compiled kernel from other Numba code by address.

Numba copies a callee into each caller and optimises it again. Under PyTensor a large kernel sits
several calls deep, and those copies would cost minutes for every new graph.
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def by_address(kernel: Any, arguments: Sequence[Any]) -> Any:
    """`kernel` compiled for the Numba types `arguments`, which calls must match exactly.

    The symbol's name is the same in every process, so callers can be cached on disk. They load
    only in a process that has called this first.
    """
    kernel.compile(tuple(arguments))
    compiled = kernel.overloads[tuple(arguments)]
    result = compiled.signature.return_type
    digest = sha256(f"{kernel.__name__}{tuple(arguments)}{result}".encode()).hexdigest()
    symbol = f"groupbayes_{digest[:16]}"
    binding.add_symbol(
        symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    )

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(result, arguments), symbol
        )
        status, value = convention.call_function(
            builder, function, result, arguments, cgutils.unpack_tuple(builder, values[0])
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    def typer(typing: Any, *given: Any) -> Any:
        return result(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(typer)
