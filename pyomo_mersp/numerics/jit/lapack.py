"""SciPy's BLAS and LAPACK routines, for compiled code that works on pointers.

They read a matrix column by column. The calls go by name, so the code can be cached on disk.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas

from pyomo_mersp.numerics.jit.pointers import intrinsic

_INT32 = ir.IntType(32)


def routine(name: str, flags: str = "") -> Any:
    """The routine with its leading one-letter arguments given. It takes numbers by value and
    arrays as pointers. One of LAPACK returns its last argument, `info`, and one of BLAS 0."""
    is_blas, symbol = name in cython_blas.__pyx_capi__, f"pyomo_mersp_{name}"
    module = f"scipy.linalg.cython_{'blas' if is_blas else 'lapack'}"
    binding.add_symbol(symbol, get_cython_function_address(module, name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [cgutils.alloca_once_value(builder, cgutils.int8_t(ord(f))) for f in flags]
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if isinstance(kind, types.Integer):
                value = context.cast(builder, value, kind, types.int32)
            is_number = isinstance(kind, types.Number)
            arguments.append(cgutils.alloca_once_value(builder, value) if is_number else value)
        info = cgutils.alloca_once_value(builder, _INT32(0))
        arguments += [] if is_blas else [info]
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(arguments))
        function = cgutils.get_or_insert_function(builder.module, shape, symbol)
        builder.call(function, [builder.bitcast(a, cgutils.voidptr_t) for a in arguments])
        return builder.sext(builder.load(info), ir.IntType(64))

    def typed(_: Any, *arguments: Any) -> Any:
        return types.int64(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(typed)
