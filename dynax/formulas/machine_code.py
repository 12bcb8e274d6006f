"""From LLVM's text to functions in this process, by llvmlite, which needs no compiler."""

import os
from collections.abc import Iterable
from functools import cache
from hashlib import sha256
from threading import Lock
from typing import NamedTuple

from dynax import cache as disk

_LOCK = Lock()  # All modules share one context of LLVM's.


class Processor(NamedTuple):
    name: str
    features: str


class MachineCode(NamedTuple):
    addresses: dict[str, int]
    engine: object  # The code lives as long as this does.


@cache
def processor() -> Processor | None:
    """None where no code may be made."""
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        return Processor(binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten())
    except (ImportError, OSError, RuntimeError):
        return None


def is_enabled() -> bool:
    choice = os.environ.get("DYNAX_BACKEND") or "native"
    if choice not in ("native", "xla"):
        raise ValueError(f"DYNAX_BACKEND must be native or xla, not {choice!r}.")
    return choice == "native" and processor() is not None


def compiled(source: str, names: Iterable[str]) -> MachineCode:
    """Variables become registers, and nothing else is optimised: the text is already lean."""
    from llvmlite import binding

    host = processor()
    assert host is not None
    key = sha256(f"{source} {host} {binding.llvm_version_info}".encode()).hexdigest()
    with _LOCK:
        target = binding.Target.from_default_triple().create_target_machine(*host, 1, jit=True)
        module, passes = binding.parse_assembly(source), binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        tuning = binding.create_pipeline_tuning_options()
        passes.run(module, binding.create_pass_builder(target, tuning))
        engine = binding.create_mcjit_compiler(module, target)
        engine.set_object_cache(lambda _, code: disk.keep(key, code), lambda _: disk.kept(key))
        engine.finalize_object()
        return MachineCode({name: engine.get_function_address(name) for name in names}, engine)
