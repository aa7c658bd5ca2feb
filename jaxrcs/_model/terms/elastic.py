"""Constraints that may be broken, at a penalty."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .base import Terms
from .constraints import Constraints
from .coupled import Coupled


class Elastic(Constraints):
    """An exact penalty. Linearised constraints may have no solution, but this always has one."""

    penalty: Array

    count_ends = 2

    def value(self, t: Array) -> Array:
        return self.slope(t) * t

    def slope(self, t: Array) -> Array:
        low, high = self.ends()
        return jnp.where(t >= 0, high, low)

    def ends(self) -> tuple[Array, Array]:
        high = jnp.where(self.present, self.penalty, 0)
        return jnp.where(self.is_equality, -high, 0), high


def penalised(terms: Terms, penalties: Array) -> Terms:
    """`terms` with its constraints made elastic. `penalties` has a number for every entry."""
    if not isinstance(terms, Coupled):
        return terms
    joints = tuple(
        Elastic(**vars(joint), penalty=placement.gather(penalties))
        if isinstance(joint, Constraints)
        else joint
        for joint, placement in zip(terms.joints, terms.placements, strict=True)
    )
    return dataclasses.replace(terms, joints=joints)


def is_constraint(terms: Terms, like: Array) -> Array:
    """For each entry."""
    found = jnp.zeros(like.shape, bool)
    for constraints, placement in terms.find(Constraints):
        found = placement.put(found, constraints.present)
    return found
