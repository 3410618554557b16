"""How the loop's small functions are compiled: to be inlined, and once for all rules.

numba would optimise each of them fully, and write its machine code, which nothing ever calls. Here
it is only tidied. Unless its arguments involve the user's rule, it is then kept on disk, so that
after an edit only the rule and the few functions around it are compiled again.
"""

import copy
import io
import pickle
from contextlib import suppress
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm

from ttsa_rl.jit import cache

# Options for a function that only compiled code calls.
INLINED_ONLY: dict[str, object] = {}
_KNOWN_PACKAGES = ("builtins", "numba", "numpy", "ttsa_rl")


def _name(function: FunctionType, types: tuple[object, ...]) -> str | None:
    """Its name on disk, unless it is not ours or holds more than numbers from around it."""
    code, held = function.__code__, [cell.cell_contents for cell in function.__closure__ or ()]
    if not function.__module__.startswith("ttsa_rl.") or any(type(x) is not float for x in held):
        return None
    place = function.__module__, code.co_qualname, code.co_names, list(code.co_positions())
    return cache.entry_name("part", place, held, str(types))


class _OfKnownClasses(pickle.Pickler):
    """A user's class may change with no change to its name."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, type) and value.__module__.split(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented


def _packed(name: str, result: Any) -> bytes:
    """numba numbers its names afresh in each process, so none of them may reach another."""
    description = copy.copy(result.fndesc)
    description.typemap = description.calltypes = None
    description.mangled_name = mangled = f"_ZN{len(name)}{name}E"
    pickler = _OfKnownClasses(packed := io.BytesIO())
    pickler.dump((result.signature, description))
    module = result.library.module.clone()
    module.get_function(result.fndesc.mangled_name).name = mangled
    for function in module.functions:
        if function.name.startswith("_ZN") and not function.is_declaration:
            function.linkage = "external" if function.name == mangled else "internal"
    return pickle.dumps((packed.getvalue(), module.as_bitcode()))


def _tidy(module: llvm.ModuleRef, generator: Any) -> None:
    """Loops are left alone: what to do with one depends on lengths that are not yet known."""
    passes = generator._module_pass_manager(loop_vectorize=True, opt=1)  # noqa: SLF001 - no other way.
    if not isinstance(passes, tuple):
        # Before numba 0.62 there is less to choose from.
        passes.run(module)
        return
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_interleaving = False
    options.loop_vectorization = options.slp_vectorization = False
    builder = llvm.create_pass_builder(generator._tm, options)  # noqa: SLF001 - as above.
    manager = builder.getModulePassManager()
    manager.add_refprune_pass()
    manager.run(module, builder)


def _install() -> None:
    from numba.core import codegen, compiler, environment

    class Unattached:
        """Stands in for the code generator. Only Python objects need an environment."""

        def __init__(self, generator: object) -> None:
            self._generator = generator

        def __getattr__(self, name: str) -> object:
            return getattr(self._generator, name)

        def set_env(self, name: str, environment: object) -> None:
            pass

    class WithoutMachineCode(codegen.JITCodeLibrary):
        @property
        def codegen(self) -> Unattached:
            return Unattached(self._codegen)

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._final_module.data_layout

        def _optimize_final_module(self) -> None:
            _tidy(self._final_module, self._codegen)

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

    class Library(WithoutMachineCode):
        @property
        def module(self) -> llvm.ModuleRef:
            return self._final_module

        def finish_with(self, bitcode: bytes) -> None:
            self._final_module = llvm.parse_bitcode(bitcode)
            self._finalize_final_module()

    class Pipeline(compiler.Compiler):
        def compile_extra(self, function: FunctionType) -> object:
            name = _name(function, self.state.args)
            # A missing or damaged entry may fail in any way.
            with suppress(Exception):
                if name:
                    return self.unpacked(cache.read_part(name))
            self.state.library = Library(self.state.targetctx.codegen(), function.__qualname__)
            result = super().compile_extra(function)
            if name and not result.library.has_dynamic_globals:
                # A rule's class cannot be pickled, which is how it is left out.
                with suppress(Exception):
                    cache.write_part(name, _packed(name, result))
            return result

        def unpacked(self, packed: bytes) -> object:
            described, bitcode = pickle.loads(packed)
            (signature, description), context = pickle.loads(described), self.state.targetctx
            if signature.args != tuple(self.state.args):
                raise LookupError
            library = Library(context.codegen(), description.qualname)
            library.finish_with(bitcode)
            surroundings = environment.Environment.from_fndesc(description)
            entry = context.get_executable(library, description, surroundings)
            context.insert_user_function(entry, description, [library])
            return compiler.compile_result(
                typing_context=self.state.typingctx,
                target_context=context,
                entry_point=entry,
                library=library,
                signature=signature,
                fndesc=description,
                environment=surroundings,
                objectmode=False,
                lifted=(),
            )

    overridden = (name for name in vars(WithoutMachineCode) if not name.startswith(("__", "_abc")))
    if all(hasattr(codegen.JITCodeLibrary, name) for name in overridden):
        INLINED_ONLY["pipeline_class"] = Pipeline


# If numba has moved any of this, compiling is only slower.
with suppress(ImportError, AttributeError, TypeError):
    _install()
