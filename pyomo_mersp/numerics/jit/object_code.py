"""From a Python function to an object file, and from that to something to call.

The file has one C function, which needs nothing of Numba or Python. So it runs under any version
of either.
"""

import ctypes
import functools
import platform
import re
import sys
from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any

from llvmlite import binding
from numba import cfunc, config, njit, types

from pyomo_mersp.numerics.jit.pointers import PointerType

FAILED = -(2**62)  # returned in place of an exception
_SYMBOL = "pyomo_mersp_entry"
_LONG_NAME = re.compile(r"([%\n])([\w.]{999,})")
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_AVX2 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sse4.2 ssse3 xsave"
# LLVM's name for the processors of each level.
LEVELS = {"avx2": "x86-64-v3", "baseline": "x86-64"} if _IS_X86 else {"baseline": "generic"}

binding.initialize_native_target()
binding.initialize_native_asmprinter()


def processor_level() -> str:
    """The best level that this processor runs, and that Numba's settings allow."""
    settings: Any = config
    if not (_IS_X86 and settings.ENABLE_AVX):
        return "baseline"
    present, allowed = binding.get_host_cpu_features(), settings.CPU_FEATURES
    is_allowed = allowed is None or "+avx2" in allowed.split(",")
    return "avx2" if is_allowed and all(map(present.get, _AVX2.split())) else "baseline"


def inner_function(function: Any, **options: Any) -> Any:
    # No fastmath: the bounds rely on NaN failing every comparison.
    options |= {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    options["_nrt"] = False  # nothing is allocated
    return njit(**options)(function)


def compile_objects(
    function: Callable[[Any, int], int], memory: Any, levels: Sequence[str]
) -> list[bytes]:
    """`function(work, budget)` for each level. `memory` is Numba's type of `work`."""
    body = inner_function(function)

    @cfunc(types.int64(PointerType(memory), types.int64))
    def compiled(work: Any, budget: int) -> int:
        try:
            return body(work[0], budget)
        except Exception:  # a C function would print it, and go on
            return FAILED

    return [_object(compiled.inspect_llvm(), compiled.native_name, level) for level in levels]


def _object(text: str, entry: str, level: str) -> bytes:
    # LLVM's parser cuts local names at 1,024 characters, which would merge different labels.
    text = _LONG_NAME.sub(lambda name: f"{name[1]}n{sha256(name[2].encode()).hexdigest()}", text)
    module, machine = binding.parse_assembly(text), _machine(level)
    module.verify()
    for item in (*module.functions, *module.global_variables):
        if item.name == entry:
            item.name = _SYMBOL
        elif not item.is_declaration:
            item.linkage = "internal"
    if hasattr(binding, "create_pass_builder"):
        tuning = binding.create_pipeline_tuning_options(3)
        builder = binding.create_pass_builder(machine, tuning)
        builder.getModulePassManager().run(module, builder)
    else:  # llvmlite 0.43
        passes, builder = binding.create_module_pass_manager(), binding.PassManagerBuilder()
        builder.opt_level, builder.inlining_threshold, builder.loop_vectorize = 3, 275, True
        machine.add_analysis_passes(passes)
        builder.populate(passes)
        passes.run(module)
        passes.run(module)  # only now does LLVM 14 see that no exception reaches Python
    for item in module.functions:
        if item.is_declaration and re.match(r"_?Py[A-Z]|numba|NRT", item.name):
            raise TypeError(f"Compiled code may not need Numba, but this calls {item.name}.")
    return machine.emit_object(module)


def _machine(level: str) -> Any:
    target = binding.Target.from_triple(binding.get_process_triple())
    # The addressing that LLVM's loader can handle on each architecture.
    reloc = "static" if _IS_X86 else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(LEVELS[level], opt=3, reloc=reloc, jit=True)


def load(code: bytes) -> Callable[[Any, int], int]:
    """The object file's function. It takes a table of addresses, and runs without the GIL."""
    _publish_c_library()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine("baseline"))
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    shape = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
    address = engine.get_function_address(_SYMBOL)
    engine.detach()  # never freed, as a thread that was left behind may run the code until exit
    return shape(address)


@functools.cache
def _publish_c_library() -> None:
    """LLVM finds `log` and the like in the process. On Windows, Numba has to name them first."""
    if sys.platform == "win32":
        cfunc("void()")(lambda: None)
