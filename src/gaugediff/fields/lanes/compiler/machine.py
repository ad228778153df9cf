"""Turns LLVM's code into machine code for this CPU, and loads that into the process."""

from functools import cache

from llvmlite import binding
from numba import config
from numba.core.codegen import get_host_cpu_features


@cache
def cpu() -> tuple[str, str]:
    """Its name and its features, which numba's variables may replace. No features are those of the name."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return config.CPU_NAME or binding.get_host_cpu_name(), features


def _new_target() -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    host = binding.Target.from_triple(binding.get_process_triple())
    addresses = "static" if host.name.startswith("x86") else "default"
    return host.create_target_machine(*cpu(), 3, addresses, "jitdefault", jit=True)


target = cache(_new_target)


def _passes(level: int) -> binding.PassBuilder:
    options = binding.create_pipeline_tuning_options(level)
    options.loop_vectorization, options.slp_vectorization = level > 0, False
    return binding.create_pass_builder(target(), options)


def hide_all_but(module: binding.ModuleRef, entry: str) -> None:
    for function in module.functions:
        if not function.is_declaration and function.name != entry:
            function.linkage = "internal"


# The order of the passes decides which products are fused with sums, and so the last bits of results.


def simplify(module: binding.ModuleRef) -> None:
    """Each function by itself."""
    for function in module.functions:
        if not function.is_declaration:
            builder = _passes(2)
            builder.getFunctionPassManager().run(function, builder)


def specialise(module: binding.ModuleRef, entry: str) -> None:
    """`simplify`, for the constants that the entry passes on."""
    hide_all_but(module, entry)
    constants = binding.create_new_module_pass_manager()
    constants.add_ipsccp_pass()
    constants.run(module, _passes(0))
    simplify(module)


def object_code(module: binding.ModuleRef, entry: str) -> bytes:
    """Of one function and what it calls. The module is used up."""
    hide_all_but(module, entry)
    inlining = (builder := _passes(0)).getModulePassManager()
    inlining.add_loop_rotate_pass()
    inlining.add_instruction_combine_pass()
    inlining.add_jump_threading_pass()
    inlining.run(module, builder)
    (builder := _passes(2)).getModulePassManager().run(module, builder)
    return target().emit_object(module)


@cache
def _engine() -> binding.ExecutionEngine:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _new_target())


def load(code: bytes, entry: str) -> int:
    """The address of the function, which stays for the life of the process."""
    _engine().add_object_file(binding.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return _engine().get_function_address(entry)
