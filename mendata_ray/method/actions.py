"""Which remedies each `action` offers a selected sample."""

from mendata_ray.config import Config
from mendata_ray.method.paper.step import GradientStep
from mendata_ray.method.remedies.base import Remedy
from mendata_ray.method.remedies.erase import Erase
from mendata_ray.method.remedies.filter import Filter
from mendata_ray.method.remedies.unaltered import LeaveOut, Relabel

# Those that change pixels, by `step.kind`.
STEPS: dict[str, list[type[Remedy]]] = {
    "filter": [Erase, Filter],
    "gradient": [GradientStep],
}


def remedies_for(config: Config) -> list[Remedy]:
    """Those of the configured `action`, in the order in which they are offered a sample."""
    steps = STEPS[config.step.kind]
    actions: dict[str, list[type[Remedy]]] = {
        "auto": [Relabel, *steps, LeaveOut],
        "perturb": [*steps, LeaveOut],
        "quarantine": [LeaveOut],
    }
    return [kind(config) for kind in actions[config.action]]
