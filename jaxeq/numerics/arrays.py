"""The types of arrays and of records of arrays, and the few operations on rows that all parts share."""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.pytrees import catch_up
from jaxeq.pytrees import pytree as pytree
from jaxeq.pytrees import static as static

catch_up()

Array: TypeAlias = jax.Array | np.ndarray
"""NumPy while a model is built, JAX once it is traced."""

Scalar: TypeAlias = Array | float
"""A number that need not be compiled in."""

T = TypeVar("T")


def filled(record: type[T], value: float, **others: Any) -> T:
    """A named tuple of arrays that holds one number in all but the named fields, and those with a default."""
    required = [name for name in record._fields if name not in record._field_defaults]  # type: ignore[attr-defined]
    return record(**dict.fromkeys(required, value) | others)


def contract(left: Array, right: Array) -> Array:
    """Σₖ left[k] · right[k], broadcast. A short sum is written out, so that it fuses into one pass."""
    if not 0 < len(left) <= 32:
        return jnp.sum(left * right, axis=0)
    first, *rest = map(jnp.multiply, jnp.unstack(left), jnp.unstack(right))
    return sum(rest, first)


def pick(values: Array, index: Array) -> Array:
    """The rows `index` of `values`, with no check of the bounds."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
