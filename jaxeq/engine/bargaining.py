"""The lines of price against load along which a city's market and its drivers answer each other.

The market clears against loads that give way to its prices, so that it is never asked the impossible. The
drivers then move against the tangent to its prices. This is Newton's method on the loads, and where the
feeder is rigid the method of multipliers. It can swing about a kink, and ADMM then takes over for a while.

The tangent is each period's own, with the plant held still. That is at least as steep as the truth, so that
the periods can all move at once.
"""

from typing import NamedTuple

import numpy as np

_STEEPEST = 10.0  # slope of the prices, over that of the loads' own line. Drivers crawl along a steeper one.
_LOPSIDED = 4.0  # ratio of ADMM's two residuals, beyond which the loads' sensitivity changes


class Deal(NamedTuple):
    """[periods, suppliers] Prices and loads that suit one of the two sides."""

    price: np.ndarray  # $/kWh
    mw: np.ndarray


def along(slopes: np.ndarray, mw: np.ndarray) -> np.ndarray:
    """[periods, suppliers] What these loads add to the prices."""
    return np.einsum("tij,tj->ti", slopes, mw)


class Bargaining:
    """The market is to serve `asked.mw`, less `sensitivity` MW for each $/kWh above `asked.price`."""

    def __init__(self, asked: Deal, sensitivity: np.ndarray, power_unit: np.ndarray, noise: float) -> None:
        self.asked, self.sensitivity, self._unit, self._noise = asked, sensitivity, power_unit, noise
        self._offered, self._error = asked, np.inf  # the market's last deal that was kept
        self._admm_rounds, self._next_spell = 0, 2

    def served_mw(self, price: np.ndarray) -> np.ndarray:
        """The loads that the market serves at these prices."""
        return self.asked.mw - self.sensitivity * (price - self.asked.price)

    def offer(self, price: np.ndarray, slopes: np.ndarray, driven_mw: np.ndarray) -> tuple[np.ndarray, ...]:
        """The drivers' prices at no load and their slopes, from the market's own prices and slopes."""
        deal = Deal(price, self.served_mw(price))
        apart, moved = (np.linalg.norm((mw - deal.mw) / self._unit) for mw in (driven_mw, self._offered.mw))
        error = float(apart)
        if self._admm_rounds:
            self._admm_rounds, error = self._admm_rounds - 1, float(max(apart, moved))
            if apart > _LOPSIDED * moved + self._noise:
                self.sensitivity, self._admm_rounds = self.sensitivity / 3, max(self._admm_rounds, 1)
            elif moved > _LOPSIDED * apart + self._noise:
                self.sensitivity = self.sensitivity * 2
        elif error > max(0.7 * self._error, self._noise):
            self._admm_rounds, self._next_spell = self._next_spell, min(2 * self._next_spell, 16)
            deal = self._offered if error > 2 * self._error else deal
        self._offered, self._error = deal, error

        root = np.sqrt(self.sensitivity) + 1e-100
        scale = root[:, :, None] * root[:, None]
        relative = (
            np.eye(root.shape[1]) + 0 * scale
            if self._admm_rounds
            else np.where(np.isfinite(slopes), slopes * scale, 0)
        )
        steepness, axes = np.linalg.eigh(relative)
        slopes = np.einsum("tik,tk,tjk->tij", axes, np.clip(steepness, 0, _STEEPEST), axes) / scale
        return deal.price - along(slopes, deal.mw), slopes

    def answer(self, deal: Deal) -> None:
        """Take the drivers' answer to the last offer."""
        halfway = Deal(*((ours + theirs) / 2 for ours, theirs in zip(deal, self._offered, strict=True)))
        self.asked = halfway if self._admm_rounds else deal
