"""Ray itself: joining it, fitting workers to it, and calling them."""

from mendata_ray.engine.cluster.connection import connected

__all__ = ["connected"]
