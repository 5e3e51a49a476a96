"""Scenarios on the last axis.

The solvers' loops run over small pieces: one line, one pivot. With the scenarios ("lanes") on the last axis
each piece is one contiguous vector operation. So every array that can differ by scenario ends in a lane
axis, of length one in a single solve, and `vmap` is taught to fold its own axis into that one.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import compress
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.numerics.arrays import Array
from jaxeq.numerics.kernels import call, on_any_platform, use_kernels
from jaxeq.numerics.meshes import on_each_device

T = TypeVar("T")

_LONG = 1024  # rows


def choose(lanes: Array, chosen: T, others: T) -> T:
    """`chosen` in the marked lanes and `others` in the rest, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(lanes, a.shape), a, b), chosen, others)


def largest(values: Array) -> Array:
    """[rows, lanes] → [lanes] The greatest magnitude, which a NaN makes infinite. It has no derivative."""
    if use_kernels():
        if values.shape[1] == 1 and len(values) > _LONG and not len(values) % 8:  # It would fill no vector.
            return largest(largest(values.reshape(-1, 8))[:, None])
        return call("largest", values.shape[::-1], [values], values.shape[1:])[0]
    return jnp.max(jnp.where(values == values, jnp.abs(values), np.inf), axis=0, initial=0.0)


def pack(tree: T, library: ModuleType = jnp) -> tuple[Any, Callable[[Array], T]]:
    """All the leaves' rows as one array, and the way back from such an array with any number of lanes."""
    leaves, structure = jax.tree.flatten(tree)
    rows = [leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]) for leaf in leaves]

    def unpack(packed: Array) -> T:
        parts = jnp.split(packed, np.cumsum([len(part) for part in rows])[:-1])
        shaped = (
            part.reshape(*leaf.shape[:-1], packed.shape[-1]) for part, leaf in zip(parts, leaves, strict=True)
        )
        return jax.tree.unflatten(structure, shaped)

    return library.concatenate(rows), unpack


def across_lanes(function: Callable[[Any, Any], T], width: Callable[[], int]) -> Callable[[Any, Any], T]:
    """Wrap `function(shared, laned)` so that `vmap` adds lanes, of which `width()` run at a time.

    Narrow blocks stay in the processor's cache, and a slow scenario holds up only its own block.
    """

    @jax.custom_batching.custom_vmap
    def wrapped(shared: Any, laned: Any) -> T:
        return on_any_platform(in_blocks, shared, laned)

    def in_blocks(shared: Any, laned: Any) -> T:
        lanes = jax.tree.leaves(laned)[0].shape[-1]
        if lanes <= width():
            return function(shared, laned)
        count = -(-lanes // width())
        size = -(-lanes // count)

        def cut(a: Array) -> Array:
            padded = jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, count * size - lanes)], mode="edge")
            return _unfold(padded, count)

        blocks = jax.lax.map(lambda block: function(shared, block), jax.tree.map(cut, laned))
        return jax.tree.map(lambda a: _fold(a)[..., :lanes], blocks)

    def mapped(batched: Any, shared: Any, laned: Any) -> T:
        size = len(next(compress(jax.tree.leaves((shared, laned)), jax.tree.leaves(batched))))

        def stack(is_batched: bool, a: Array) -> Array:
            return a if is_batched else jnp.broadcast_to(a, (size, *a.shape))

        laned = jax.tree.map(stack, batched[1], laned)
        if any(jax.tree.leaves(batched[0])):
            return jax.lax.map(lambda both: wrapped(*both), (jax.tree.map(stack, batched[0], shared), laned))
        return jax.tree.map(lambda a: _unfold(a, size), wrapped(shared, jax.tree.map(_fold, laned)))

    @wrapped.def_vmap
    def _(_size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        out = on_each_device(partial(mapped, batched), tuple(batched), arguments)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def _fold(a: Array) -> Array:
    """[n, ..., lanes] → [..., n · lanes]"""
    return jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], a.shape[0] * a.shape[-1])


def _unfold(a: Array, n: int) -> Array:
    """[..., n · lanes] → [n, ..., lanes]"""
    return jnp.moveaxis(a.reshape(*a.shape[:-1], n, a.shape[-1] // n), -2, 0)
