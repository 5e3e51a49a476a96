"""What a solver or a derivative needs to know of a game: it is a mixed complementarity problem.

Each variable in x lies between bounds and is paired with one condition in F(x). The condition is zero, unless
its variable is at the lower bound, where it may be positive, or at the upper, where it may be negative.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from jaxeq.games.horizon import Horizon
from jaxeq.numerics.arrays import Array

X = TypeVar("X")
"""A game's variables: a record of [items, lanes] arrays. The same record holds the conditions."""

P = TypeVar("P")
"""A game's parameters: a record of arrays that end in the lanes."""

P_contra = TypeVar("P_contra", contravariant=True)

Solve = Callable[[X, bool, float], X]
"""(right-hand side, whether transposed, relative accuracy if iterative) → solution"""

Response = Callable[[Any, Any, bool], tuple[Any, Any]]
"""(right-hand side, the prices' own change, whether transposed) → (step, change in the loads)"""


class Game(Protocol[X, P_contra]):
    """A record that need not differ by item or by lane may hold plain numbers."""

    @property
    def horizon(self) -> Horizon:
        """Its periods, each of which is a lane."""

    @property
    def is_tied(self) -> bool:
        """Whether anything ties one period to another."""

    def sizes(self) -> X:
        """The number of items in each block of variables."""

    def units(self) -> tuple[X, X]:
        """Typical sizes of the variables and of the conditions, each [items, 1]."""

    def importance(self) -> X:
        """The weight of each condition in the error."""

    def cones(self) -> X:
        """1 for the multiplier of a relaxed equation, which may have either sign once that is enforced."""

    def admits(self, p: P_contra) -> Array:
        """[lanes] Whether finite parameters are within their ranges."""

    def bounds(self, p: P_contra) -> tuple[X, X]:
        """Lower and upper, infinite where there is none."""

    def conditions(self, x: X, p: P_contra) -> X:
        """F(x)"""

    def guess(self, p: P_contra) -> X:
        """A cold start."""

    def settle(self, conditions: X) -> tuple[X, X]:
        """The shifts in x and F that set those variables of a start which follow at once from the others."""

    def factor(self, x: X, p: P_contra, diagonal: X) -> Solve[X]:
        """Prepare to solve with F′(x) + diag(diagonal)."""

    def refutation(self, x: X, p: P_contra) -> Array:
        """[lanes] In thousands of dollars. If its sum over a day is positive, no feasible point exists."""
