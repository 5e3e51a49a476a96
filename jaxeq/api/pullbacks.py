"""A batch's solve and its pullback as two compiled programs, for another library to differentiate through."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.api.model import Model
from jaxeq.engine.layer import SOLUTION
from jaxeq.native.library import cores
from jaxeq.numerics.compiling import block_jit
from jaxeq.numerics.kernels import on_accelerator

Key = tuple[str, ...]  # (override,) or ("profiles", column)
Arrays = tuple[Any, ...]

# All but the solution is quicker to compute again than to pass.
_KEEP = jax.checkpoint_policies.save_only_these_names(SOLUTION)
_NARROWEST = 48  # scenarios in a block, below which waking another core costs more than it saves
_PADDING = 4  # A block is padded to at most this many times its size, to spare compiling another.


def as_arguments(keys: Sequence[Key], values: Sequence[Any]) -> dict[str, Any]:
    """The arguments of `Model.solve`."""
    pairs = list(zip(keys, values, strict=True))
    profiles = {key[1]: value for key, value in pairs if len(key) > 1}
    return {key[0]: value for key, value in pairs} | ({"profiles": profiles} if profiles else {})


class BatchSolver:
    """The compiled solve of one set of inputs, and its pullback if that is `wanted`."""

    def __init__(
        self, model: Model, fields: Sequence[str], options: dict[str, Any], keys: Sequence[Key], wanted: bool
    ) -> None:
        unpack: dict[int, Callable[[Any], Any]] = {}  # by the size of the batch

        def one(*values: Any) -> tuple[Arrays, Any]:
            result = model.solve(**options | as_arguments(keys, values))
            found = (getattr(result, name) for name in fields)
            masked = (jnp.where(result.converged, f, 0.0) if f.dtype.kind == "f" else f for f in found)
            return tuple(masked), result.status

        def forward(inputs: Arrays) -> Any:
            if wanted:
                outputs, pullback, status = jax.vjp(
                    jax.checkpoint(jax.vmap(one), policy=_KEEP, prevent_cse=False), *inputs, has_aux=True
                )
                packed, unpack[len(status)] = _pack(pullback)
                return outputs, packed, status
            outputs, status = jax.vmap(one)(*inputs)
            return outputs, None, status

        def backward(packed: Any, cotangents: Arrays) -> Arrays:
            none, pullback = jax.dtypes.float0, unpack[len(cotangents[0])](packed)
            return pullback(tuple(c if c.dtype.kind == "f" else np.zeros(c.shape, none) for c in cotangents))

        self.forward, self.backward, self.sizes = block_jit(forward), block_jit(backward), set[int]()

    def __call__(self, inputs: Arrays) -> tuple[Arrays, np.ndarray, Callable[[Arrays], Arrays]]:
        """The fields, the statuses and the pullback, in NumPy. Each core takes a block of the batch."""
        count = len(inputs[0])
        blocks = 1 if on_accelerator() else min(cores(), max(count // _NARROWEST, 1))
        needed = -(-count // blocks)
        size = min((size for size in self.sizes if needed <= size <= _PADDING * needed), default=needed)
        self.sizes.add(size)
        rows = np.arange(-(-count // size) * size).reshape(-1, size) % count

        def cut(arrays: Arrays) -> list[Arrays]:
            """Copies, since JAX may keep an array that it is given, and the caller may write to it."""
            return [tuple(a[block] for a in arrays) for block in rows]

        def join(parts: Sequence[Arrays]) -> Arrays:
            return tuple(np.concatenate(column)[:count] for column in zip(*parts, strict=True))

        outputs, pullbacks, status = zip(*_side_by_side(self.forward, cut(inputs)), strict=True)
        return (
            join(outputs),
            np.concatenate(status)[:count],
            lambda cotangents: join(_side_by_side(self.backward, pullbacks, cut(cotangents))),
        )


def _side_by_side(program: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """`map`, with a thread for each call. The first stays in the caller's."""

    def run(block: tuple[Any, ...]) -> Any:
        with jax.enable_x64(True):  # A thread does not inherit the caller's context.
            return jax.block_until_ready(program(*block))

    first, *rest = zip(*arguments, strict=True)
    others = _threads().map(run, rest)
    return [run(first), *others]


@cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores())


def _pack(tree: Any) -> tuple[dict[str, Any], Callable[[Any], Any]]:
    """A traced tree as one vector for each type, and how to restore it. Constants stay in the latter.

    A pullback holds the model's many arrays, and to pass each between programs takes milliseconds.
    """
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[str, list[int]] = {}
    for k, leaf in enumerate(leaves):
        if isinstance(leaf, jax.core.Tracer):
            groups.setdefault(str(leaf.dtype), []).append(k)
    shapes = [np.shape(leaf) for leaf in leaves]
    constants = [None if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]

    def unpack(packed: dict[str, Any]) -> Any:
        restored = list(constants)
        for kind, members in groups.items():
            ends = np.cumsum([math.prod(shapes[k]) for k in members])
            for k, part in zip(members, jnp.split(packed[kind], ends[:-1]), strict=True):
                restored[k] = part.reshape(shapes[k])
        return jax.tree.unflatten(structure, restored)

    return {
        kind: jnp.concatenate([leaves[k].ravel() for k in members]) for kind, members in groups.items()
    }, unpack
