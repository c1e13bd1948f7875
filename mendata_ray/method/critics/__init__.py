"""Critics, by their `critic.kind`."""

from mendata_ray.method.critics.base import Critic
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.paper.critic import NeuralCritic

KINDS: dict[str, type[Critic]] = {"groups": GroupCritic, "neural": NeuralCritic}
