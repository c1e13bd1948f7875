"""The group critic's evidence and the patch spectrum."""

import numpy as np
import pytest
import torch
from scipy import stats
from tables import table_of
from world import World

from mendata_ray.config import load_config
from mendata_ray.method.critic import CriticInputs
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.evidence.shift import SHIFTED
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.population import LocalPopulation
from mendata_ray.method.samples.tails import at_most, concentrated
from mendata_ray.method.search.proposals import propose
from mendata_ray.method.search.setting import Inquiry, Setting
from mendata_ray.method.views.base import View
from mendata_ray.method.views.extraction import extract
from mendata_ray.method.views.spectrum import PatchSpectrum

N, D = 2000, 60


def world(seed=0):
    """Heavy-tailed features in five classes, a tenth of them trusted."""
    random = np.random.default_rng(seed)
    labels = np.arange(N) % 5
    features = random.standard_t(8, (N, D)) + 0.3 * random.normal(size=(5, D))[labels]
    return features, labels, random.permutation(N) < N // 10


def judge(features, labels, reference, trusted=True, **settings):
    table = table_of(features, reference, labels)
    inputs = CriticInputs(load_config({"critic": settings, "seed": 0}), trusted, View.layout)
    critic, record = GroupCritic.fit(LocalPopulation(table), None, inputs, 0)
    return [g for g in record.groups if g.acted], critic.scores(table) >= 1, record


def plant(features, among, count, distance):
    rows = np.flatnonzero(among)[:count]
    features[rows, 0] += distance
    return np.isin(np.arange(N), rows)


@pytest.mark.parametrize(
    "case", [(0, 50, 100, 1000), (3, 40, 90, 300), (20, 30, 290, 300), (5, 5, 5, 5)]
)
def test_tail_is_hypergeometric(case):
    found, drawn, marked, total = case
    assert at_most(*case) == pytest.approx(stats.hypergeom.cdf(found, total, marked, drawn))


def test_concentration_is_fishers_exact_test():
    here, elsewhere = torch.arange(40) < 9, torch.arange(300) < 12
    expected = stats.fisher_exact([[9, 31], [12, 288]], alternative="greater").pvalue
    assert concentrated(here, elsewhere) == pytest.approx(expected)


@pytest.mark.parametrize(("count", "distance"), [(90, 9), (150, 8), (250, 20)])
def test_a_group_in_one_class_is_confirmed_and_flagged(count, distance):
    features, labels, reference = world()
    poison = plant(features, (labels == 3) & ~reference, count, distance)
    (group,), flagged, _ = judge(features, labels, reference)
    assert (group.label, group.verdict) == (3, "confirmed")
    assert flagged[poison].mean() > 0.97
    assert flagged[~poison].mean() < 0.01


@pytest.mark.parametrize("labelled", [True, False])
def test_marks_spread_over_every_class_are_found_by_the_marginal_search(labelled):
    features, labels, reference = world()
    poison = plant(features, ~reference, 150, 12)
    (group,), flagged, _ = judge(features, labels * labelled, reference)
    assert group.label == MARGINAL
    assert flagged[poison].mean() > 0.97


def test_groups_that_chance_made_are_not_called_real():
    """Every class has the same outliers and natural groups, so the search finds plenty."""
    smallest = []
    for seed in range(40):
        random = np.random.default_rng(seed)
        features = random.standard_t(4, (400, 12)) + 8 * (random.random((400, 12)) < 0.05)
        table = table_of(features, np.zeros(400, bool), np.arange(400) % 2)[:]
        inputs = CriticInputs(load_config({"seed": seed}), False, View.layout)
        setting = Setting.of(table, np.array([400, 0]), False, inputs)
        proposals = propose(Inquiry(setting, 0, table[table.labels == 0], 200))
        assert proposals
        smallest.append(min(one.p_value for one in proposals))
    for level in (0.01, 0.05, 0.2, 0.5):
        assert np.sum(np.array(smallest) <= level) <= stats.binom.ppf(0.99, len(smallest), level)


@pytest.mark.parametrize("splits", [[0], [0, 1]])
def test_a_group_must_show_in_both_halves_of_one_split_or_the_other(splits):
    """These splits leave one half only four of it. The samples that chose it are no evidence."""
    marked = World()
    table = table_of(marked.features, marked.reference, marked.labels)
    halves = np.array([*map(table.half, splits)])
    marked.poison((marked.true == 2) & halves.all(0), 40, noise=4)
    marked.poison((marked.true == 2) & ~halves.any(0), 4, noise=4)
    assert marked.judge().finding.any() == (len(splits) < 2)


@pytest.mark.parametrize("in_reference", [0, 5])
def test_a_sharp_group_is_acted_on_whatever_the_reference_holds(in_reference):
    features, labels, reference = world()
    poison = plant(features, (labels == 3) & ~reference, 45, 25)
    plant(features, (labels == 3) & reference, in_reference, 25)
    (group,), flagged, _ = judge(features, labels, reference)
    assert (group.verdict, group.tainted) == ("enriched", in_reference > 0)
    assert flagged[poison].all()


def test_a_class_that_the_reference_lacks_is_not_poison():
    features, labels, reference = world()
    plant(features, labels == 4, N, 8)
    assert not judge(features, labels, reference & (labels != 4))[0]


def test_a_shifted_source_is_called_a_shift_and_not_poison():
    features, labels, reference = world()
    assert judge(features, labels, reference)[2].shift == 0
    features[~reference] += 3
    acted, _, record = judge(features, labels, reference)
    assert record.shift > SHIFTED
    assert not acted


def test_the_critic_does_not_depend_on_how_rows_are_shared():
    features, labels, reference = world()
    plant(features, (labels == 3) & ~reference, 70, 9)
    parts = [np.flatnonzero(np.arange(N) // 7 % 3 == i) for i in range(3)]
    tables = [table_of(features[at], reference[at], labels[at], at, 5) for at in parts]
    inputs = CriticInputs(load_config({"critic.sample": 256, "seed": 0}), True, View.layout)
    _, record = GroupCritic.fit(LocalPopulation(*tables), None, inputs, 0)
    assert record == judge(features, labels, reference, sample=256)[2]


@pytest.mark.parametrize("count", [2, 30, 300])
def test_identical_images_break_nothing(count):
    reference = np.arange(count) < count // 2
    acted, flagged, _ = judge(np.ones((count, D)), np.arange(count) // 2 % 2, reference)
    assert not acted
    assert not flagged.any()


def test_spectrum_takes_any_size_and_ignores_its_batch():
    random = torch.Generator().manual_seed(0)
    sizes = [(1, 1), (2, 500), (32, 32), (33, 31), (64, 64), (65, 64), (300, 211), (32, 32)]
    images = [
        torch.randint(256, (1, 3, *size), generator=random, dtype=torch.uint8) for size in sizes
    ]
    together = extract(PatchSpectrum(), images, torch.device("cpu"))
    alone = torch.cat([extract(PatchSpectrum(), [image], torch.device("cpu")) for image in images])
    assert together.shape == (len(sizes), 135)
    assert torch.allclose(together, alone, atol=1e-3)
