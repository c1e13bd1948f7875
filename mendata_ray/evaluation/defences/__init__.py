"""Ways to train on a set that may be poisoned. Subclass `Defence` to add one.

Those that train use the victim's network and schedule, where their papers have longer ones.
"""

from mendata_ray.evaluation.defences.base import Defence, Split

__all__ = ["Defence", "Split"]
