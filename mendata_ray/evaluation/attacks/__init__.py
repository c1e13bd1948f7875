"""Ways to tamper with a training set. Subclass `Attack` to add one."""

from mendata_ray.evaluation.attacks.base import Attack, Poison, Scene

__all__ = ["Attack", "Poison", "Scene"]
