"""The equilibrium as a PyTorch layer. It needs the extra `torch`.

JAX solves and differentiates in 64-bit floats, which are enabled for each call alone. Tensors pass through
the host's memory.
"""

import warnings
from collections import namedtuple
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import jax
import numpy as np

from jaxeq.api.jobs import CaseLike, as_case
from jaxeq.api.model import Model, count_routes, prepare_case
from jaxeq.api.pullbacks import Arrays, BatchSolver, Key, as_arguments
from jaxeq.checks import suggest
from jaxeq.equilibrium import Status
from jaxeq.errors import InputError, JaxeqWarning
from jaxeq.games.parameters import as_floats, check_names
from jaxeq.overrides import own_values
from jaxeq.profiles import find_columns

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('jaxeq.torch needs PyTorch. In a clone: pip install ".[torch]"') from error

__all__ = ["Layer"]

_MAX_GROWTH = 3  # times that one call adds routes


class Layer(torch.nn.Module):
    """From batched overrides and profiles to fields of the equilibrium, with exact gradients.

    It returns a named tuple of the fields, and last the mask `converged`. A scenario that fails holds zeros,
    and adds nothing to any gradient.

    Args:
        case: A case, the name or path of one, or a prepared model.
        fields: Those of `Equilibrium` to return.
        **options: `tolerance`, `max_steps` and `smoothing`, as for `Model.solve`.
    """

    def __init__(
        self, case: CaseLike | Model, fields: str | Sequence[str] = "prices", **options: Any
    ) -> None:
        super().__init__()
        names = (fields,) if isinstance(fields, str) else fields
        self.fields = tuple(name for name in dict.fromkeys(names) if name != "converged")
        self.options = options
        with jax.enable_x64(True):
            self.model = case if isinstance(case, Model) else prepare_case(as_case(case))
            shapes = vars(jax.eval_shape(lambda: self.model.solve(**options)))
        known = [name for name, shape in shapes.items() if isinstance(shape, jax.ShapeDtypeStruct)]
        for name in (name for name in self.fields if name not in known):
            raise InputError(
                f"A result of {self.model.case.name} has no field `{name}`. {suggest(name, known)}"
            )
        self._solvers: dict[tuple[tuple[Key, ...], bool], BatchSolver] = {}

    def extra_repr(self) -> str:
        return f"{self.model.case.name!r}, fields={self.fields}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"model": self.model.case, "_solvers": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.enable_x64(True):  # Else a copy of the model's arrays would be rounded to 32 bits.
            super().__setstate__(state | {"model": prepare_case(state["model"])})

    def forward(self, profiles: Any = None, **overrides: Any) -> Any:
        """Solve a batch. The fields take the inputs' floating type and device.

        Args:
            profiles: By column, [periods] or [batch, periods].
            **overrides: By name. One with items is [batch, items] or [batch, 1], and another is [batch].
                Without that first axis it holds for the whole batch. If none has it, nor have the fields.
        """
        case = self.model.case
        check_names(case, overrides)
        given: dict[Key, tuple[Any, tuple[int, ...]]] = {
            (name,): (value, own_values(case, name).shape) for name, value in overrides.items()
        }
        if profiles is not None:
            columns = find_columns(case, profiles)
            assert case.periods is not None
            headers = list(case.periods.profiles)
            given |= {("profiles", headers[k]): (value, (len(case.periods),)) for k, value in columns.items()}
        if not given:
            raise InputError("The layer has no input. Pass an override by name, such as `charge_kwh=`.")

        tensors = [value for value, _ in given.values() if torch.is_tensor(value)]
        floating = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        dtype = reduce(torch.promote_types, floating) if floating else torch.get_default_dtype()
        device = next((t.device for t in tensors if t.device.type != "cpu"), torch.device("cpu"))
        keys, (inputs, batched) = tuple(sorted(given)), _broadcast(dict(sorted(given.items())))
        wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        outputs = _Equilibria.apply(lambda arrays: self._solve(keys, arrays, wanted), *inputs)
        outputs = (out.to(device, dtype if out.is_floating_point() else out.dtype) for out in outputs)
        return _output_type(self.fields)(*(out if batched else out[0] for out in outputs))

    def _solve(self, keys: tuple[Key, ...], inputs: Arrays, wanted: bool) -> tuple[Arrays, Any]:
        """The outputs and any pullback. A compiled solve cannot add routes, so the layer does."""
        for attempt in range(1 + _MAX_GROWTH):
            if (keys, wanted) not in self._solvers:
                self._solvers[keys, wanted] = BatchSolver(self.model, self.fields, self.options, keys, wanted)
            outputs, status, pullback = self._solvers[keys, wanted](inputs)
            if attempt == _MAX_GROWTH or not (missing := status == Status.ROUTES_MISSING).any():
                break
            wider = self.model.cover(**as_arguments(keys, [values[missing] for values in inputs]))
            if count_routes(wider) == count_routes(self.model):
                break
            self.model, self._solvers = wider, {}
        return (*outputs, status == Status.CONVERGED), pullback


class _Equilibria(torch.autograd.Function):
    """From [batch, ...] float64 tensors on the CPU, to the fields and the mask."""

    @staticmethod
    def forward(context: Any, solve: Callable[[Arrays], tuple[Arrays, Any]], *inputs: Any) -> Arrays:
        with jax.enable_x64(True):
            arrays, context.pullback = solve(tuple(tensor.detach().numpy() for tensor in inputs))
        outputs = tuple(map(torch.from_numpy, arrays))
        context.mark_non_differentiable(*(out for out in outputs if not out.is_floating_point()))
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Any) -> Arrays:
        cotangents = tuple(gradient.numpy() for gradient in gradients[:-1])
        with jax.enable_x64(True):
            slopes = context.pullback(cotangents)
        if (lost := _finite(cotangents) & ~_finite(slopes)).any():
            message = (
                f"{lost.sum()} scenario(s) have no accurate derivative, and add nothing to the gradient."
            )
            warnings.warn(f"{message} Try `smoothing`.", JaxeqWarning, stacklevel=2)
            for slope in slopes:
                slope[lost] = 0.0
        return None, *map(torch.from_numpy, slopes)


def _broadcast(given: dict[Key, tuple[Any, tuple[int, ...]]]) -> tuple[list[Any], bool]:
    """Each value as [batch, *its shape in one scenario], and whether any had a batch axis."""
    tensors, lengths = [], {}
    for (*_, name), (value, shape) in given.items():
        tensor = value if torch.is_tensor(value) else torch.tensor(as_floats(name, value))
        if batched := tensor.ndim > len(shape):
            lengths[name] = len(tensor)
        if tuple(tensor.shape)[batched:] not in ((), shape, (1,) * len(shape)):
            wanted = f"({shape[0]},), (batch, {shape[0]}) or (batch, 1)" if shape else "() or (batch,)"
            raise InputError(f"`{name}` must have the shape {wanted}, not {tuple(tensor.shape)}.")
        tensors.append((tensor.to("cpu", torch.float64), shape))
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"The inputs need one size of batch, of at least 1, but {listed}.")
    count = next(iter(lengths.values()), 1)
    return [tensor.expand(count, *shape) for tensor, shape in tensors], bool(lengths)


def _finite(arrays: Arrays) -> np.ndarray:
    """[batch]"""
    return np.all([np.isfinite(array).reshape(len(array), -1).all(1) for array in arrays], axis=0)


@cache
def _output_type(fields: tuple[str, ...]) -> Any:
    return namedtuple("Output", [*fields, "converged"])  # type: ignore[misc]
