"""What each group can choose from: a period, with a station or with none, at its cheapest route."""

import numpy as np

from jaxeq.exact.conditions.day import Day
from jaxeq.exact.conditions.paths import Search


class Choices:
    """The choices' costs in $, given a search of each period."""

    def __init__(self, day: Day, searches: list[Search]) -> None:
        self.day, self.searches = day, searches
        self._costs = np.stack([search.by_choice() for search in searches], axis=1)
        # [periods, groups] The cheapest cost, or under a logit −spread · ln Σ exp(−cost / spread).
        self.least = np.array([self._least(self.menu(s)[1]) for s in range(day.periods)])

    def menu(self, own: int) -> tuple[np.ndarray, np.ndarray]:
        """The periods near this one, and [groups, those, stations + 1] the costs for its drivers, or inf."""
        day, widest = self.day, self.day.window.max(initial=0)
        near = np.arange(max(own - widest, 0), min(own + widest + 1, day.periods))
        apart = np.abs(near - own)
        shift = np.where(apart <= day.window[:, None], day.shift_cost[own, :, None] * apart, np.inf)
        return near, self._costs[:, near] + shift[:, :, None]

    def _least(self, menu: np.ndarray) -> np.ndarray:
        least = menu.min(axis=(1, 2))
        logit = (self.day.spread > 0) & np.isfinite(least)
        spread, above = self.day.spread[logit], menu[logit] - least[logit, None, None]
        with np.errstate(over="ignore"):
            least[logit] -= spread * np.log(np.exp(-above / spread[:, None, None]).sum(axis=(1, 2)))
        return least
