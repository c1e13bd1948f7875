"""What the critic finds without a reference, what it leaves alone, and what it could have seen."""

from dataclasses import replace

import numpy as np
import pytest
from tables import table_of
from world import CLASSES, LAYOUT, N, World

from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.samples.copies import sift


def verdicts(world):
    return [group.verdict for group in world.acted]


def test_a_look_whose_bearers_show_another_class_is_contradicted():
    world = World()
    poison = world.poison(world.true != 2, 40, label=2, mark=12)
    found = world.judge(trusted=False)
    assert verdicts(world) == ["contradicted"]
    assert found.finding[poison].all()
    assert found.finding[~poison].astype(bool).sum() <= 5


def test_a_look_under_true_labels_that_only_one_class_has_is_enriched():
    world = World()
    poison = world.poison(world.true == 2, 150, mark=10)
    found = world.judge(trusted=False)
    assert verdicts(world) == ["enriched"]
    assert found.label_is_true[poison].mean() > 0.95


def test_misfits_from_many_classes_with_a_faint_mark_are_contradicted():
    world = World()
    poison = world.poison(world.true != 2, 60, label=2, mark=3.5)
    found = world.judge(trusted=False)
    assert verdicts(world) == ["contradicted"]
    assert found.finding[poison].mean() > 0.8


@pytest.mark.parametrize("honest", [3, 30])
def test_poison_that_outnumbers_its_class_is_found(honest):
    world = World()
    world.reference[:] = False
    poison = world.poison(world.true != 2, 90, label=2, mark=14)
    kept = np.flatnonzero((world.true != 2) | (np.cumsum(world.true == 2) <= honest))
    world.take(kept)
    found = world.judge(trusted=False).finding > 0
    assert found[poison[kept]].mean() > 0.95
    assert found[~poison[kept]].sum() <= 5


@pytest.mark.parametrize("reference", ["small", "poisoned", "shifted"])
def test_no_reference_is_worse_than_none(reference):
    world = World()
    if reference == "small":
        world.reference &= np.cumsum(world.reference) <= 10 * CLASSES
    trusted, world.reference = world.reference, np.zeros(N, bool)
    poison = world.poison((world.true == 2) & (~trusted | (reference == "poisoned")), 150, mark=10)
    world.features[trusted, 1] += 2.0 * (reference == "shifted")
    without = world.judge(trusted=False).finding[poison] > 0
    world.reference = trusted
    assert (world.judge().finding[poison] > 0).mean() >= without.mean() > 0.95
    assert world.critic.unmasks(world.table[trusted]).any() == (reference == "poisoned")


@pytest.mark.parametrize("noise", [0, 0.1])
def test_copies_and_frames_are_one_witness(noise):
    """Five odd pictures of one class are chance. Thirty of each are no more than that."""
    world = World()
    odd = world.poison(world.true == 5, 5, label=2, mark=6)
    world.take(np.concatenate([np.arange(N), np.flatnonzero(odd).repeat(30)]))
    world.features += noise * world.random.normal(size=world.features.shape)
    assert not world.judge(trusted=False).finding.any()


@pytest.mark.parametrize("is_video", [True, False])
def test_frames_that_drift_are_one_witness_though_each_is_far_from_the_last(is_video):
    """Bright pictures differ more. The same sketches, drawn apart, are a mark's bearers."""
    world = World()
    rows = world.poison(world.true == 2, 60, mark=12)
    path = 30 * np.sin(np.arange(60)[:, None] * np.linspace(0.05, 0.15, 12))
    world.features[rows, 32:] = path if is_video else world.random.permuted(path, axis=0)
    assert world.judge(trusted=False).finding[rows].any() != is_video


@pytest.mark.parametrize(("mark", "verdict"), [(7, "suspicious"), (12, "enriched")])
def test_one_thing_with_no_sharp_mark_is_only_shown(mark, verdict):
    world = World()
    rows = world.poison(world.true == 2, 150, mark=mark)
    world.features[rows, 12:32] = (3 * world.features[rows, 12:32] + world.means[2, 12:32]) / 4
    world.judge(trusted=False)
    assert [g.verdict for g in world.round.groups if g.acted or g.shown] == [verdict]


@pytest.mark.parametrize("is_invented", [True, False])
def test_a_class_with_a_look_of_its_own_is_evidence_only_if_it_shows_the_others(is_invented):
    world = World()
    world.features[:, 12:32] += 2 * world.means[world.true, 12:32]  # classes lie far apart
    rows = world.true == 2
    world.features[rows, 0] += 20
    shown = world.random.choice(np.flatnonzero(~rows), rows.sum(), replace=False)
    own = world.features[rows, 12:32] + world.random.normal(size=(rows.sum(), 20))
    world.features[rows, 12:32] = world.features[shown, 12:32] if is_invented else own
    assert world.judge(trusted=False).finding[rows].any() == is_invented


def test_sifting_keeps_one_of_each_picture_in_each_class():
    world = World()
    world.take(np.arange(3 * 800) % 800)
    world.labels[1600:] = (world.labels[1600:] + 1) % CLASSES
    features = world.features + 0.05 * world.random.normal(size=world.features.shape)
    samples = table_of(features, world.reference, world.labels)
    kept = sift(samples, LAYOUT).original.reshape(3, 800)
    assert kept[:2].sum(0).max() == 1
    assert min(kept[:2].sum(0).mean(), kept[2].mean()) > 0.97


@pytest.mark.parametrize(
    ("kind", "label", "mark"),
    [
        ("mark_and_wrong_labels", 2, 12),
        ("wrong_labels", 2, 0),
        ("clear_mark", None, 12),
        ("faint_mark", None, 5),
    ],
)
def test_an_attack_of_the_stated_reach_is_found(kind, label, mark):
    found, trusted = [], kind == "faint_mark"
    for world in map(World, range(5)):
        world.judge(trusted)
        assert ("faint_mark" in world.round.reach) == trusted
        among = world.true == 2 if label is None else world.true != 2
        poison = world.poison(among, world.round.reach[kind], label, mark)
        found.append((world.judge(trusted).finding[poison] > 0).mean() > 0.8)
    assert all(found)


@pytest.mark.parametrize("known", ["nothing more", "pixels", "the reference lacks it"])
def test_what_may_be_an_honest_subtype_must_stay(known):
    world = World()
    rows = world.poison(world.true == 2, 150, mark=10)
    layout = replace(LAYOUT, white=("look",) * (known == "pixels"))
    found = world.judge(known == "the reference lacks it", layout)
    assert (found.finding[rows] > 0).mean() > 0.95
    assert found.must_stay[rows].mean() == pytest.approx(float(known == "nothing more"), abs=0.05)
    assert np.array_equal(
        GroupCritic.from_arrays(world.critic.to_arrays()).diagnose(world.table).must_stay,
        found.must_stay,
    )


@pytest.mark.parametrize(
    ("apart", "mark", "is_found"), [(0, 12, True), (2.5, 12, False), (2.5, 80, True)]
)
def test_where_looks_tell_the_classes_apart_a_subtype_is_no_evidence(apart, mark, is_found):
    """As with scratches in steel, which are horizontal or vertical."""
    world = World()
    world.features[:, 1:12] += apart * world.random.normal(size=(CLASSES, 11))[world.true]
    world.poison(world.true == 2, 100, mark=mark)
    assert world.judge(trusted=False).finding.any() == is_found


def test_without_labels_or_a_reference_nothing_is_within_reach_but_a_mark_is_shown():
    world = World()
    poison = world.poison(world.true >= 0, N // 20, mark=20)
    world.labels[:] = 0
    assert not world.judge(trusted=False, unlabelled=0).finding.any()
    assert world.round.reach == {}
    accepted = GroupCritic.from_arrays(world.critic.to_arrays()).suspecting([1])
    assert accepted.diagnose(world.table).finding[poison].all()
