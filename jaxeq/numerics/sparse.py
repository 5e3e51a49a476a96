"""Products with sparse matrices, as one linear primitive: a kernel on the CPU, and a scatter elsewhere."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxeq.numerics.arrays import Array, pick
from jaxeq.numerics.kernels import call, must_be_portable, use_kernels


def sparse_product(size: int, row: Array, column: Array, weight: Array, values: Array) -> Array:
    """[size, ...] A · values, where A holds `weight` at (`row`, `column`) and has no derivative."""
    values = jnp.asarray(values)
    if not use_kernels() or values.dtype != np.float64 or not _is_whole(values):
        return _scatter(values, row, column, weight, size=size)
    return _product.bind(values, row, column, jax.lax.stop_gradient(weight.astype(float)), size=size)


def sum_into(size: int, index: Array, values: Array) -> Array:
    """Add each row of `values` to the row `index` of an array of `size` rows."""
    return sparse_product(size, index, np.arange(len(index), dtype=np.int32), np.ones(len(index)), values)


def _is_whole(values: Array) -> bool:
    """Whether the array is one device's own. XLA could not split a kernel across a mesh."""
    mesh = jax.typeof(values).sharding.mesh
    return len(mesh.manual_axes) == len(mesh.axis_names)


def _scatter(values: Array, row: Array, column: Array, weight: Array, *, size: int) -> Array:
    terms = pick(values, column) * weight.reshape(-1, *[1] * (values.ndim - 1))
    return jnp.zeros((size, *values.shape[1:]), terms.dtype).at[row].add(terms, mode="promise_in_bounds")


def _kernel(values: Array, row: Array, column: Array, weight: Array, *, size: int) -> Any:
    sizes = [math.prod(values.shape[1:]), size, len(values), len(row)]
    return call("sparse_product", sizes, [row, column, weight, values], (size, *values.shape[1:]))[0]


def _transpose(cotangent: Any, values: Any, row: Array, column: Array, weight: Array, *, size: int) -> Any:
    back = _product.bind(ad.instantiate_zeros(cotangent), column, row, weight, size=values.aval.shape[0])
    return back, None, None, None


def _batch(operands: Any, axes: Any, *, size: int) -> tuple[Array, int]:
    if any(axis is not None for axis in axes[1:]) or not _is_whole(operands[0]):
        return jax.vmap(partial(_scatter, size=size), tuple(axes))(*operands), 0
    return _product.bind(jnp.moveaxis(operands[0], axes[0], 1), *operands[1:], size=size), 1


def _lower_for_cpu(context: Any, *operands: Any, size: int) -> Any:
    product = _scatter if must_be_portable(context) else _kernel
    return mlir.lower_fun(product, multiple_results=False)(context, *operands, size=size)


_product = Primitive("jaxeq_sparse_product")
_product.def_impl(_kernel)
_product.def_abstract_eval(
    lambda values, *_, size: values.update(shape=(size, *values.shape[1:]), weak_type=False)
)
ad.defjvp(
    _product, lambda tangent, _, *matrix, size: _product.bind(tangent, *matrix, size=size), None, None, None
)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
mlir.register_lowering(_product, _lower_for_cpu, platform="cpu")
mlir.register_lowering(_product, mlir.lower_fun(_scatter, multiple_results=False))
