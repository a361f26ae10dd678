"""Generated SIMD routines: compiled by Numba's LLVM, cached as object files, called from Numba kernels.

A routine is known to Numba by its address alone. So one cached Numba loop can drive any of a family of
routines, and only those that a molecule needs are ever compiled.
"""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from spamm_tdscf.kernels.cache import announce_compilation, cache_folder, cpu
from spamm_tdscf.runtime.cache import fingerprint, read_entry, write_entry

INDEX = ir.IntType(64)
POINTER = ir.IntType(8).as_pointer()
ARGUMENTS = {"p": POINTER, "i": INDEX, "d": ir.DoubleType()}


def routine(signature: str) -> Callable[[Callable[..., None]], Callable[..., int]]:
    """Turn `emit(builder, arguments, *options)` into a function from options to a routine's address.

    `signature` has a letter for each argument: p a pointer, i an int64, d a float64. The options name the
    file in the cache, so their `repr` must be stable.
    """

    def decorate(emit: Callable[..., None]) -> Callable[..., int]:
        folder = cache_folder(emit.__module__)

        @cache
        def linked(*options: Hashable) -> int:
            name = f"{emit.__name__}_{fingerprint([emit.__module__, repr(options)])}"
            if (code := read_entry(path := folder / f"{name}.o")) is None:
                announce_compilation(emit.__module__)
                code = _compile(name, signature, emit, options)
                write_entry(path, code)
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            return _engine().get_function_address(name)

        @cache
        def address(*options: Hashable) -> int:
            with global_compiler_lock:  # threads that ask at once must not each link it
                return linked(*options)

        address.__doc__ = emit.__doc__
        return address

    return decorate


def _call(context: Any, address: Any, arguments: Any) -> Any:
    """In a kernel, `call(address, (a, n, x))` runs a routine. Arrays go as pointers to their data."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        passed = []
        for place, kind in enumerate(arguments):
            value = builder.extract_value(values[1], place)
            if isinstance(kind, numba.types.Array):
                passed.append(
                    builder.bitcast(context.make_array(kind)(context, builder, value).data, POINTER)
                )
            else:
                wide = numba.float64 if isinstance(kind, numba.types.Float) else numba.int64
                passed.append(context.cast(builder, value, kind, wide))
        call_address(builder, values[0], passed)
        return context.get_dummy_value()

    return numba.void(numba.int64, arguments), emit


call: Any = intrinsic(_call)


def call_address(builder: ir.IRBuilder, address: ir.Value, arguments: list[ir.Value]) -> None:
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


def prefetch(b: ir.IRBuilder, pointer: ir.Value) -> None:
    """One line, into the second-level cache. Any address will do."""
    word = ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [POINTER, word, word, word])
    function = cgutils.get_or_insert_function(b.module, signature, "llvm.prefetch.p0")
    b.call(function, [b.bitcast(pointer, POINTER), word(0), word(2), word(1)])


def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = cpu()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, reloc="pic", codemodel="small", jit=True)


@cache
def _engine() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def _compile(name: str, signature: str, emit: Callable[..., None], options: tuple) -> bytes:
    module, machine = ir.Module(name), _machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [ARGUMENTS[x] for x in signature]), name)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block("entry"))
    emit(builder, function.args, *options)
    builder.ret_void()
    parsed = llvm.parse_assembly(str(module))
    parsed.verify()
    # The code arrives vectorised and unrolled; the full pipeline would only cost compile time.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(parsed, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2)))
    return machine.emit_object(parsed)
