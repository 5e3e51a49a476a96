"""A game at given parameters, as one vector of variables of about unit size between bounds."""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.equilibrium import Status
from jaxeq.games.game import Game, P, X
from jaxeq.numerics.arrays import Array, Scalar, pytree, static
from jaxeq.numerics.lanes import largest

RUNNING = np.array(-1, np.int32)
"""The status of a lane that has not ended."""

REGULARISATION = 1e-10
"""The Newton system's diagonal stays between this and its inverse, which makes it invertible even where
route flows or multipliers are not unique. It changes the steps only, never the conditions."""


def regularisation(values: Array) -> Array:
    """Less for a variable that has grown large, which would otherwise crawl."""
    return REGULARISATION / (1 + jnp.abs(values))


def first_of(outcomes: dict[Status, Array]) -> Array:
    """[lanes] The first status whose condition holds, or else that the lane is still running."""
    status: Array = RUNNING
    for word, holds in reversed(outcomes.items()):
        status = jnp.where(holds, np.int32(word), status)
    return status


class Point(NamedTuple):
    """[variables, lanes] A scaled point, and the conditions there."""

    x: Array
    f: Array  # F(x)


class Solution(NamedTuple):
    """Where a method ended, in each lane."""

    point: Point
    status: Array
    steps: Array
    extras: dict[str, Any] | None = None  # further fields of the result, such as `history`
    enforced: Array | None = None  # the lanes in which the cones hold as equations


class Settings(NamedTuple):
    """What every method is told. None of it is compiled in."""

    tolerance: Scalar
    max_steps: Scalar


class Layout(NamedTuple):
    """Where each block of a game's variables lies in one vector.

    A game has a lane for each period of each scenario. The vector has one for each scenario, with an item's
    periods in neighbouring rows. The two lie alike in memory.
    """

    tree: jax.tree_util.PyTreeDef
    sizes: tuple[int, ...]
    periods: int

    @classmethod
    def of(cls, game: Game) -> "Layout":
        """Read it off the game's shapes."""
        leaves, tree = jax.tree.flatten(game.sizes())
        return cls(tree, tuple(leaves), game.horizon.periods)

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(self.sizes) * self.periods

    def join(self, blocks: Any, lanes: int, library: ModuleType = jnp) -> Array:
        """Stack the blocks, each broadcast to its number of items."""
        pairs = zip(self.tree.flatten_up_to(blocks), self.sizes, strict=True)
        rows = [library.broadcast_to(block, (size, self.periods * lanes)) for block, size in pairs]
        return library.concatenate(rows).reshape(self.size, lanes)

    def fill(self, blocks: Any, lanes: int) -> Array:
        """`join` for blocks that are mostly plain numbers, which then cost nothing to compile."""
        leaves = self.tree.flatten_up_to(blocks)
        numbers = np.repeat([leaf if isinstance(leaf, float) else 0.0 for leaf in leaves], self.sizes)
        width = max(np.shape(leaf)[-1] if np.ndim(leaf) else 1 for leaf in leaves)
        vector = jnp.zeros((len(numbers), width)) + numbers[:, None]  # On a mesh, the zeros lie on it too.
        for leaf, size, end in zip(leaves, self.sizes, np.cumsum(self.sizes), strict=True):
            if not isinstance(leaf, float):
                vector = jax.lax.dynamic_update_slice(
                    vector, jnp.broadcast_to(leaf, (size, width)), (int(end - size), 0)
                )
        return jnp.broadcast_to(vector, (len(numbers), self.periods * lanes)).reshape(self.size, lanes)

    def split(self, vector: Array) -> Any:
        """The inverse of `join`. Slices would transpose to a sum of paddings."""
        library = np if isinstance(vector, np.ndarray) else jnp
        return self.tree.unflatten(library.split(self.by_item(vector), np.cumsum(self.sizes)[:-1]))

    def by_item(self, rows: Array) -> Array:
        """Whole items of a vector, in the game's lanes."""
        return rows.reshape(len(rows) // self.periods, self.periods * rows.shape[1])

    def marks(self, blocks: Any) -> np.ndarray:
        """[variables, 1] The rows of the blocks whose plain number is not zero."""
        return np.repeat(self.tree.flatten_up_to(blocks), np.multiply(self.sizes, self.periods))[:, None] > 0


def to_blocks(game: Game[X, P], x: Array) -> X:
    """The game's own variables in their own units, from a scaled vector. It serves NumPy and JAX alike."""
    layout = Layout.of(game)
    return layout.split(x * layout.join(game.units()[0], 1, np if isinstance(x, np.ndarray) else jnp))


def to_vector(game: Game[X, P], blocks: X) -> np.ndarray:
    """The inverse of `to_blocks`, for one lane on the host."""
    layout = Layout.of(game)
    return np.asarray(layout.join(blocks, 1, np) / layout.join(game.units()[0], 1, np))


@pytree
class Problem(Generic[X, P]):
    """Find x between `lower` and `upper` where F(x) is zero, or has the sign that holds x at a bound."""

    game: Game[X, P]
    p: P
    layout: Layout = static()
    variable_unit: Array  # [variables, 1]
    condition_unit: Array  # [variables, 1]
    lower: Array  # [variables, lanes]
    upper: Array  # [variables, lanes]
    importance: Array  # [variables, 1]
    smoothing: Array | None  # [variables, lanes] the weight of a logarithmic barrier that stays on

    @classmethod
    def of(cls, game: Game[X, P], p: P, smoothing: Array | None = None) -> "Problem[X, P]":
        """Scale a game. `smoothing` is [lanes]."""
        layout = Layout.of(game)
        variable_unit, condition_unit = (layout.join(units, 1) for units in game.units())
        importance = layout.fill(game.importance(), 1)
        problem = cls(
            game, p, layout, variable_unit, condition_unit, importance, importance, importance, None
        ).at(p)
        if smoothing is None:
            return problem
        weights = ~problem.cones * smoothing[None]  # A smoothed cone would be no power flow.
        return replace(problem, smoothing=jnp.where(problem.upper > problem.lower, weights, 0.0))

    def at(self, p: P) -> "Problem[X, P]":
        """The same game at other parameters, in as many lanes as they have, and without smoothing."""
        lanes = jax.tree.leaves(p)[0].shape[-1] // self.layout.periods
        lower, upper = (
            self.layout.fill(bound, lanes) * (1 / self.variable_unit) for bound in self.game.bounds(p)
        )
        return replace(self, p=p, lower=lower, upper=upper, smoothing=None)

    def enforcing(self, lanes: Array | None) -> "Problem[X, P]":
        """The problem in which, in the marked lanes or [periods, lanes], the cones hold as equations."""
        if lanes is None:
            return self
        marked = lanes[None] if lanes.ndim == 1 else jnp.tile(lanes, (sum(self.layout.sizes), 1))
        return replace(self, lower=jnp.where(self.cones & marked, -np.inf, self.lower))

    @property
    def cones(self) -> np.ndarray:
        """[variables, 1] Which variables are the cones' multipliers."""
        return self.layout.marks(self.game.cones())

    @property
    def enforced_cones(self) -> Array:
        """[variables, lanes] Those of `cones` that `enforcing` has made equations."""
        return self.cones & jnp.isinf(self.lower)

    @property
    def lanes(self) -> int:
        """The number of scenarios."""
        return self.lower.shape[-1]

    def variables(self, x: Array) -> X:
        """The game's own variables, in their own units."""
        return self.layout.split(x * self.variable_unit)

    def vector(self, variables: X) -> Array:
        """The inverse of `variables`."""
        return self.layout.join(variables, self.lanes) * (1 / self.variable_unit)

    def point(self, x: Array) -> Point:
        """Evaluate the conditions."""
        return Point(
            x,
            self.layout.join(self.game.conditions(self.variables(x), self.p), self.lanes)
            * (1 / self.condition_unit),
        )

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return jnp.clip(x, self.lower, self.upper)

    def guess(self) -> Array:
        """A cold start."""
        return self.layout.fill(self.game.guess(self.p), self.lanes) * (1 / self.variable_unit)

    def settle(self, point: Point) -> Point:
        """Set those variables of a start that follow at once from the others."""
        shifts = self.game.settle(self.layout.split(point.f * self.condition_unit))
        units = (self.variable_unit, self.condition_unit)
        return Point(
            *(
                now + self.layout.fill(shift, self.lanes) * (1 / unit)
                for now, shift, unit in zip(point, shifts, units, strict=True)
            )
        )

    def residual(self, point: Point) -> Array:
        """[variables, lanes] Zero exactly at a solution: x − clip(x − F), rounded off if smoothed."""
        x, f = point
        if self.smoothing is None:
            return jnp.where(
                x - f <= self.lower,
                x - self.lower,
                jnp.where(x - f >= self.upper, x - self.upper, f),
            )

        # slack · multiplier = smoothing at the nearer bound. The farther one's barrier counts in the latter.
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(has_lower, self.lower, 0.0), jnp.where(has_upper, self.upper, 0.0)
        side = jnp.where(has_lower & (~has_upper | (2 * (x - f) <= lower + upper)), 1.0, -1.0)
        slack = jnp.where(side > 0, x - lower, upper - x)
        boxed = has_lower & has_upper & (upper > lower)
        far = jnp.where(boxed, jnp.maximum(upper - lower - slack, (upper - lower) / 4), 1.0)
        multiplier = side * f + jnp.where(boxed, self.smoothing / far, 0.0)
        smooth = self.smoothing > 0
        apart = jnp.where(slack <= multiplier, multiplier - slack, slack - multiplier)
        rounding = (
            2 * self.smoothing / (apart + jnp.sqrt(jnp.where(smooth, apart**2 + 4 * self.smoothing, 1.0)))
        )
        return jnp.where(
            has_lower | has_upper, side * (jnp.where(slack <= multiplier, slack, multiplier) - rounding), f
        )

    def error(self, point: Point) -> Array:
        """[lanes] The largest weighted residual. NaN anywhere gives infinity."""
        return self.game.horizon.worst(self.errors(point))

    def errors(self, point: Point) -> Array:
        """`error`, in each period's lane."""
        return largest(self.layout.by_item(self.residual(point) * self.importance))

    def snap(self, point: Point) -> Point:
        """Put the variables that a bound holds exactly on it."""
        if self.smoothing is not None:
            return point
        x, f = point
        return Point(
            jnp.where(x - f <= self.lower, self.lower, jnp.where(x - f >= self.upper, self.upper, x)),
            f,
        )

    def slopes(self, point: Point) -> tuple[Array, Array]:
        """The residual's derivatives in x and in F, which are diagonal."""
        x, f = point
        if self.smoothing is None:
            held = ((x - f <= self.lower) | (x - f >= self.upper)).astype(float)
            return held, 1 - held
        one, zero = jnp.ones_like(x), jnp.zeros_like(x)
        linear = jax.linearize(self.residual, point)[1]
        return linear(Point(one, zero)), linear(Point(zero, one))

    def factor(self, x: Array, diagonal: Array) -> Callable[..., Array]:
        """Prepare to solve (F′(x) + diag(diagonal)) step = rhs, or its transpose."""
        layout, variable, condition = self.layout, self.variable_unit, self.condition_unit
        x = jnp.where(self.cones, jnp.maximum(x, self.lower), x)
        solve = self.game.factor(self.variables(x), self.p, layout.split(diagonal * (condition / variable)))

        def scaled(rhs: Array, accuracy: float, transpose: bool = False) -> Array:
            inward, outward = (1 / variable, condition) if transpose else (condition, 1 / variable)
            return layout.join(solve(layout.split(rhs * inward), transpose, accuracy), self.lanes) * outward

        return scaled

    def refuted(self, x: Array) -> Array:
        """[lanes] Whether x's multipliers prove, well beyond rounding, that nothing is feasible."""
        return self.game.horizon.total(self.game.refutation(self.variables(x), self.p)) > 1e-9 * largest(x)


Method = Callable[[Problem, Point | None, Settings], Solution]
"""From a problem and perhaps a start to a solution. A pytree, so that its options need not be compiled in."""
