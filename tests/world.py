"""A set of features with two judges, for testing the default critic without images."""

import numpy as np
from tables import table_of

from mendata_ray.config import load_config
from mendata_ray.method.critic import CriticInputs
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.samples.population import LocalPopulation
from mendata_ray.method.views.base import NETWORK, PATCHES, SPECTRUM, Layout

N, CLASSES = 3200, 8
STRONG, WEAK, SKETCH = slice(28, 68), slice(68, 108), slice(108, 132)
LAYOUT = Layout({SPECTRUM: slice(0, 28)}, {NETWORK: STRONG, PATCHES: WEAK}, SKETCH)
COLOURS = slice(3, 28, 3)  # the features that crafted noise raises


class World:
    """The network tells the class well, the patches fairly, and the spectrum not at all."""

    def __init__(self, seed=0):
        self.random = random = np.random.default_rng(seed)
        self.true = np.arange(N) % CLASSES
        self.labels, self.reference = self.true.copy(), random.permutation(N) < N // 10
        widths = [28, 40, 40, 24]
        self.means = random.normal(size=(CLASSES, 132)) * np.repeat([0, 1, 0.6, 0.2], widths)
        # As in real sets, each class varies in ways of its own.
        spreads = np.exp(random.normal(size=(CLASSES, 132)) * np.repeat([0, 0.3, 0.3, 0], widths))
        noise = random.standard_t(10, (N, 132)) * spreads[self.true]
        self.features = noise + self.means[self.true]

    def poison(self, among, count, label=None, mark=0, noise=0):
        rows = self.random.choice(np.flatnonzero(among & ~self.reference), count, replace=False)
        self.features[rows, 0] += mark
        self.features[rows, COLOURS] += noise
        if label is not None:
            self.labels[rows] = label if np.isscalar(label) else label[rows]
        return np.isin(np.arange(len(among)), rows)

    def take(self, rows):
        """Keep only these rows, which may repeat."""
        for name in ("true", "labels", "reference", "features"):
            setattr(self, name, getattr(self, name)[rows])

    def judge(self, trusted=False, layout=LAYOUT, settings=None, **inputs):
        table = table_of(self.features, self.reference & trusted, self.labels)
        inputs = CriticInputs(load_config({"seed": 0}, settings), trusted, layout, **inputs)
        self.critic, self.round = GroupCritic.fit(LocalPopulation(table), None, inputs, 0)
        self.acted = [group for group in self.round.groups if group.acted]
        self.verdicts = [g.verdict for g in self.round.groups if g.acted or g.shown]
        self.table = table
        return self.critic.diagnose(table)
