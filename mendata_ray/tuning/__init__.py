"""Searching settings with Ray Tune. Use `make_trainable` with a `Tuner` of your own."""

from mendata_ray.tuning.api import make_trainable

__all__ = ["make_trainable"]
