"""Ways to train on a set that may be poisoned. Subclass `Defence` to add one."""

from mendata_ray.evaluation.defences.base import Defence, Split

__all__ = ["Defence", "Split"]
