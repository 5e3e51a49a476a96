"""Batteries and generators by themselves, at prices that rise with their load."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.games.game import Solve
from jaxeq.games.horizon import Horizon
from jaxeq.games.parameters import PlantParameters
from jaxeq.games.plant.devices import Plant, PlantVariables
from jaxeq.games.plant.ports import factor_plant
from jaxeq.numerics.arrays import Array, filled, pytree


class Tariff(NamedTuple):
    """The plant's parameters, with its ports' prices: price + slope · MW."""

    plant: PlantParameters
    price: Array  # [ports, lanes] $/kWh
    slope: Array  # [ports, lanes] $/kWh per MW


@pytree
class PlantGame:
    """Its least cost over the day."""

    plant: Plant
    condition_units: PlantVariables

    @property
    def is_tied(self) -> bool:
        return self.plant.is_tied

    @property
    def horizon(self) -> Horizon:
        return self.plant.horizon

    def prices(self, x: PlantVariables, p: Tariff) -> Array:
        """[ports, lanes] At the plant's load."""
        return p.price + p.slope * self.plant.load_mw(x)

    def sizes(self) -> PlantVariables:
        return jax.tree.map(len, self.condition_units)

    def units(self) -> tuple[PlantVariables, PlantVariables]:
        return self.plant.variable_units, self.condition_units

    def importance(self) -> PlantVariables:
        return filled(PlantVariables, 1.0)

    def cones(self) -> PlantVariables:
        return filled(PlantVariables, 0.0)

    def admits(self, p: Tariff) -> Array:
        return self.plant.admits(p.plant)

    def bounds(self, p: Tariff) -> tuple[PlantVariables, PlantVariables]:
        return self.plant.bounds(p.plant)

    def conditions(self, x: PlantVariables, p: Tariff) -> PlantVariables:
        return self.plant.conditions(x, p.plant, self.prices(x, p))

    def guess(self, p: Tariff) -> PlantVariables:
        return self.plant.guess(p.plant)

    def settle(self, conditions: PlantVariables) -> tuple[PlantVariables, PlantVariables]:
        return filled(PlantVariables, 0.0), filled(PlantVariables, 0.0)

    def factor(self, x: PlantVariables, p: Tariff, diagonal: PlantVariables) -> Solve[PlantVariables]:
        respond = factor_plant(self.plant, diagonal, np.eye(len(p.slope))[:, :, None] * p.slope[None])
        return lambda rhs, transpose, accuracy: respond(rhs, jnp.zeros_like(p.price), transpose)[0]

    def refutation(self, x: PlantVariables, p: Tariff) -> Array:
        return self.plant.least_weighted_balance(x, p.plant, jnp.zeros_like(p.price))
