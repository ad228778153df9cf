"""A kernel as the code of one thread of a GPU, which is optimised once and becomes PTX or the host's code.

A lane is a thread. It gets each array of cells moved on by its lane, so that a warp reads contiguous memory.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from llvmlite import binding, ir
from numba import types
from numba.core.cgutils import for_range, voidptr_t
from numba.core.registry import cpu_target

from gaugediff.fields.lanes.compiler import machine
from gaugediff.fields.lanes.compiler.lowering import FOR_WARPS, WORD, argument, linked_with
from gaugediff.fields.lanes.compiler.tracing import WARP, cell_array

BLOCK = 2 * WARP  # threads; small blocks spread a small kernel over many multiprocessors
OLDEST = 70  # the compute capability that the PTX asks for. The driver compiles it for the GPU at hand.
_THREAD = "thread"
_COUNTS = (1 << 31) - 1  # of tasks or along an axis, which lets LLVM divide in 32 bits


class Parameter(NamedTuple):
    kind: types.Type
    empty: tuple[bool, ...] = ()
    """For each axis of an array. It is compiled in, so that an array that is left out takes no registers."""


def lanes_of(parameters: Sequence[Parameter]) -> int:
    """The threads of a task. A kernel without cells has no lanes, and each of its tasks is one thread."""
    return WARP if any(cell_array(kind) for kind, _ in parameters) else 1


def _words(parameters: Sequence[Parameter]) -> Iterator[ir.Type]:
    """Those of a frame from its number of tasks on, which are the parameters of the PTX."""
    yield WORD
    for kind, _ in parameters:
        if isinstance(kind, types.Array):
            yield from (voidptr_t, *[WORD] * (2 * kind.ndim))
        else:
            yield ir.DoubleType() if kind == types.float64 else WORD


def _thread_in(module: ir.Module, parameters: Sequence[Parameter]) -> ir.Function:
    """It takes the number of the thread, and the words."""
    return ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD, *_words(parameters)]), _THREAD)


@cache
def _gpu() -> binding.TargetMachine:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(f"sm_{OLDEST}", opt=3)


def _passes() -> binding.PassBuilder:
    options = binding.create_pipeline_tuning_options(2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    return binding.create_pass_builder(_gpu(), options)


def _for(module: binding.ModuleRef, target: binding.TargetMachine) -> binding.ModuleRef:
    module.triple, module.data_layout = target.triple, str(target.target_data)
    return module


def _own_view(
    builder: ir.IRBuilder, parameter: Parameter, lane: ir.Value, words: Iterator[ir.Value]
) -> ir.Value:
    """An argument as one thread sees it."""
    kind, own = parameter.kind, [next(words)]
    if isinstance(kind, types.Array):
        if cells := cell_array(kind):
            own = [builder.gep(own[0], [builder.mul(lane, WORD(cells.dtype.bitwidth // 8))])]
        for is_empty in parameter.empty:
            extent = builder.and_(next(words), WORD(_COUNTS))
            positive = builder.select(builder.icmp_signed(">", extent, WORD(1)), extent, WORD(1))
            own.append(WORD(0) if is_empty else positive)
        own += [next(words) for _ in parameter.empty]
    return argument(cpu_target.target_context, builder, kind, iter(own).__next__)


def thread_code(body: Callable[..., None], parameters: Sequence[Parameter]) -> bytes:
    """LLVM's optimised text of the function that runs one thread, or returns if it has no task."""
    function = _thread_in(cpu_target.target_context.create_module(_THREAD), parameters)
    builder, words, lanes = (
        ir.IRBuilder(function.append_basic_block()),
        iter(function.args),
        lanes_of(parameters),
    )
    number, tasks = next(words), next(words)
    task = builder.and_(builder.udiv(number, WORD(lanes)), WORD(_COUNTS))
    with builder.if_then(builder.icmp_unsigned(">=", task, tasks)):
        builder.ret_void()
    lane = builder.urem(number, WORD(lanes))
    values = [task, *(_own_view(builder, parameter, lane, words) for parameter in parameters)]
    token = FOR_WARPS.set(True)
    try:
        module = linked_with(builder, body, [kind for kind, _ in parameters], values, "alwaysinline")
    finally:
        FOR_WARPS.reset(token)
    with module:
        machine.hide_all_but(_for(module, _gpu()), _THREAD)
        for variable in module.global_variables:
            variable.linkage = "internal"  # so that numba's unused ones are dropped
        (passes := _passes()).getModulePassManager().run(module, passes)
        for other in module.functions:
            if other.name != _THREAD and not other.name.startswith("llvm."):
                raise NotImplementedError(f"the kernel {body.__name__} calls {other.name}, which a GPU lacks")
        return str(module).encode()


def _around(code: bytes, caller: ir.Function, target: binding.TargetMachine) -> binding.ModuleRef:
    module = _for(binding.parse_assembly(str(caller.module)), target)
    module.link_in(_for(binding.parse_assembly(code.decode()), target))
    machine.hide_all_but(module, caller.name)
    return module


def ptx(code: bytes, parameters: Sequence[Parameter], name: str) -> bytes:
    """For a grid of `BLOCK`s along x."""
    thread = _thread_in(ir.Module(), parameters)
    entry = ir.Function(thread.module, ir.FunctionType(ir.VoidType(), list(_words(parameters))), name)
    entry.calling_convention, builder = "ptx_kernel", ir.IRBuilder(entry.append_basic_block())

    def register(which: str) -> ir.Value:
        read = ir.Function(
            thread.module, ir.FunctionType(ir.IntType(32), []), f"llvm.nvvm.read.ptx.sreg.{which}.x"
        )
        return builder.zext(builder.call(read, []), WORD)

    number = builder.add(builder.mul(register("ctaid"), WORD(BLOCK)), register("tid"))
    builder.call(thread, [number, *entry.args], attrs=("alwaysinline",))
    builder.ret_void()
    with _around(code, entry, _gpu()) as module:
        inlining = binding.create_new_module_pass_manager()
        inlining.add_always_inliner_pass()
        inlining.add_global_dead_code_eliminate_pass()
        inlining.run(module, _passes())
        return _gpu().emit_assembly(module).encode()


def host_code(code: bytes, parameters: Sequence[Parameter], name: str) -> bytes:
    """Of `name(words, order, warps)`. It runs each thread of the `order`, and then the rest of its warp."""
    thread, array = _thread_in(ir.Module(), parameters), WORD.as_pointer()
    entry = ir.Function(thread.module, ir.FunctionType(ir.VoidType(), [array, array, WORD]), name)
    builder, (words, order, warps) = ir.IRBuilder(entry.append_basic_block()), entry.args
    values = [
        builder.load(builder.bitcast(builder.gep(words, [WORD(k)]), kind.as_pointer()))
        for k, kind in enumerate(_words(parameters))
    ]
    with for_range(builder, warps) as warp, for_range(builder, WORD(WARP)) as lane:
        builder.call(
            thread, [builder.xor(builder.load(builder.gep(order, [warp.index])), lane.index), *values]
        )
    builder.ret_void()
    with _around(code, entry, machine.target()) as module:
        return machine.target().emit_object(module)
