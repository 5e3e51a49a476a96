"""Calls to the C++ kernels from JAX, and the choice between them and their twins."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jaxeq.native.library import kernels
from jaxeq.numerics.arrays import Array
from jaxeq.numerics.meshes import explicit_mesh

T = TypeVar("T")

_NAMES = """
    largest sparse_product factor_feeder eliminate_feeder substitute_feeder
    factor_drivers solve_drivers least_costs factor_chain solve_chain
"""
_WIDEST = 8  # lanes in a vector

twins_only = jax.make_user_context(False)
"""Within `twins_only(True)`, whatever is traced is plain JAX."""

as_accelerator = jax.make_user_context(False)
"""Within `as_accelerator(True)`, whatever is traced is shaped for an accelerator, even on a CPU."""


def on_accelerator() -> bool:
    """Whether what is traced now is meant for an accelerator."""
    return as_accelerator.value or jax.default_backend() != "cpu"


def use_kernels() -> bool:
    """Whether what is traced now should call the kernels."""
    return not twins_only.value and not on_accelerator() and kernels() is not None


exporting_kernels = jax.make_user_context(False)
"""Within `exporting_kernels(True)`, an export is for this very installation and keeps its kernels."""


def must_be_portable(context: Any) -> bool:
    """Whether a lowering is for `jax.export`, whose program may run where there are no kernels."""
    return bool(context.module_context.lowering_parameters.for_export) and not exporting_kernels.value


def opaque(size: int, lanes: int) -> tuple[int, int]:
    """The shape of a result that only kernels read, with `size` numbers a lane."""
    return -(-lanes // _WIDEST) * _WIDEST, size


def call(name: str, sizes: Sequence[int], arguments: Sequence[Array], *shapes: tuple[int, ...]) -> Any:
    """The results, of these shapes, of one of the handlers in native/src/handlers.cc."""
    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    typed = [a.astype(np.int32) if a.dtype.kind == "i" else a for a in map(jnp.asarray, arguments)]
    return jax.ffi.ffi_call(_registered(name), results)(*typed, sizes=np.array(sizes, np.int64))


def in_lanes(lanes: int, *arrays: Array) -> list[Array]:
    """The arrays, each with that many lanes."""
    return [jnp.broadcast_to(a, (*a.shape[:-1], lanes)) for a in arrays]


def register_all() -> list[str]:
    """The kernels' names in a program, which can then be run even if it was traced by another process."""
    return [_registered(name) for name in _NAMES.split()] if use_kernels() else []


@cache
def _registered(name: str) -> str:
    target = f"jaxeq_{name}"
    jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(kernels(), target)), platform="cpu")
    return target


def on_any_platform(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)` as it suits a CPU, and traced again if it is lowered for an accelerator.

    `lax.platform_dependent` would trace both for everyone. The function may close over no tracer, and the
    call has no rule for `vmap` or derivatives. It sees bare shapes, so its loops need not declare which of
    their values vary within a `shard_map`.
    """
    leaves, tree = jax.tree.flatten(arguments)
    types = [jax.typeof(leaf) for leaf in leaves]
    mesh = explicit_mesh(leaves) or jax.sharding.get_abstract_mesh()
    whole = None if mesh.empty else jax.NamedSharding(mesh, jax.P())
    bare = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type, sharding=whole) for t in types]

    def flat(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(tree, leaves))

    def trace() -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(flat, return_shape=True)(*bare)

    (here, shapes), accelerated = trace(), on_accelerator()

    def elsewhere() -> Any:
        with as_accelerator(True):
            return here if accelerated else trace()[0]

    def portable() -> Any:
        with twins_only(True):
            return trace()[0]

    results = _by_platform.bind(*leaves, here=here, elsewhere=elsewhere, portable=portable)
    if varying := tuple({axis for t in types for axis in t.manual_axis_type.varying}):
        results = jax.lax.pcast(results, varying, to="varying")
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _lower_for_cpu(context: Any, *operands: Any, here: Any, portable: Any, **_: Any) -> Any:
    return _lower(portable() if must_be_portable(context) else here, context, operands)


def _lower_elsewhere(context: Any, *operands: Any, elsewhere: Any, **_: Any) -> Any:
    return _lower(elsewhere(), context, operands)


def _lower(program: Any, context: Any, operands: Any) -> Any:
    bare = context.replace(avals_in=program.in_avals)
    return mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(bare, *operands)


_by_platform = Primitive("jaxeq_by_platform")
_by_platform.multiple_results = True
_by_platform.def_impl(lambda *leaves, **programs: jax.jit(partial(_by_platform.bind, **programs))(*leaves))
_by_platform.def_abstract_eval(lambda *_, here, **others: here.out_avals)
mlir.register_lowering(_by_platform, _lower_for_cpu, platform="cpu")
mlir.register_lowering(_by_platform, _lower_elsewhere)
