"""How jaxeq talks to the compiler."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxeq.errors import JaxeqError
from jaxeq.numerics import traces


def require_float64() -> None:
    """Refuse to work in single precision, in which the Newton systems cannot be solved."""
    if not jax.config.read("jax_enable_x64"):
        raise JaxeqError(
            "jaxeq needs 64-bit floats, and leaves JAX's settings to you. "
            'Add this line after `import jax`: jax.config.update("jax_enable_x64", True)'
        )


def host_jit(function: Callable[..., Any], optimise: bool = True) -> Any:
    """`jax.jit` with options that shorten compilation. It cannot be nested in another transform.

    Code that runs only a few times on small arrays is best left unoptimised. Tracing is then much of its
    cost, so the trace is stored.
    """
    jit = partial(jax.jit, compiler_options=options_at(1 if optimise else 0))
    return jit(function) if optimise else traces.stored(function, jit)


def block_jit(function: Callable[..., Any]) -> Any:
    """`jax.jit` for a block of scenarios. Each core has its own block, and so splits no loop with another."""
    options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}
    return jax.jit(function, compiler_options=options | options_at(1))


def options_at(level: int) -> dict[str, Any]:
    """A level above 1 gains nothing here. In JAX 0.10 the older CPU code generator takes half the time."""
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
    return {"xla_backend_optimization_level": level} | older


def nestable_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`host_jit` when called from plain Python, and `jax.jit` inside a transform."""
    outermost, nested = host_jit(function), jax.jit(function)

    def call(*arguments: Any) -> Any:
        probe = jax.lax.full((), False)  # A tracer under `jit` or `scan`, even if no argument is one.
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in [probe, *jax.tree.leaves(arguments)])
        return (nested if traced else outermost)(*arguments)

    return call
