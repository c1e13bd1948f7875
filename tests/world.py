"""A set of features with a content view, for testing the default critic without images."""

import numpy as np
from tables import table_of

from mendata_ray.config import load_config
from mendata_ray.method.critics.base import CriticInputs
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.samples.population import LocalPopulation
from mendata_ray.method.views.base import Layout

N, CLASSES = 4000, 8
LAYOUT = Layout({"look": slice(0, 12)}, content=slice(12, 32), sketch=slice(32, 44))


class World:
    """Features in which content tells the class well, the sketch roughly, and the look not."""

    def __init__(self, seed=0):
        self.random = np.random.default_rng(seed)
        self.true = np.arange(N) % CLASSES
        self.labels, self.reference = self.true.copy(), self.random.permutation(N) < N // 10
        self.means = self.random.normal(size=(CLASSES, 44)) * np.repeat([0, 1.1, 0.4], [12, 20, 12])
        self.features = self.random.standard_t(10, (N, 44)) + self.means[self.true]

    def poison(self, among, count, label=None, mark=0):
        rows = self.random.choice(np.flatnonzero(among & ~self.reference), count, replace=False)
        self.features[rows, 0] += mark
        if label is not None:
            self.labels[rows] = label if np.isscalar(label) else label[rows]
        return np.isin(np.arange(N), rows)

    def take(self, rows):
        """Keep only these rows, which may repeat."""
        for name in ("true", "labels", "reference", "features"):
            setattr(self, name, getattr(self, name)[rows])

    def judge(self, trusted=True, layout=LAYOUT, **inputs):
        table = table_of(self.features, self.reference, self.labels)
        inputs = CriticInputs(load_config({"seed": 0}), trusted, layout, **inputs)
        self.critic, self.round = GroupCritic.fit(LocalPopulation(table), None, inputs, 0)
        self.acted = [group for group in self.round.groups if group.acted]
        self.table = table
        return self.critic.diagnose(table)
