"""Judging labels by content: the judges, growth, and the guards on new labels."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from tables import table_of
from world import CLASSES, STRONG, WEAK, N, World

from mendata_ray.config import load_config
from mendata_ray.method.claims.discriminant import Discriminant
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.records import MARGINAL, NO_LABEL
from mendata_ray.method.remedies.new_labels import even_out
from mendata_ray.method.samples.tails import at_least, surplus
from mendata_ray.method.samples.whitening import Control
from mendata_ray.method.views.base import Layout
from mendata_ray.method.views.extraction import extract
from mendata_ray.models.choice import settled
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import shapes


def accuracy(features, labels, columns):
    control = Control.of(table_of(features, np.zeros(len(labels), bool), labels), Layout({}))
    rule, logits = Discriminant.fit(control, columns).of_all()
    return (rule.claims[logits.argmax(1)] == control.samples.labels).mean()


def test_a_large_class_is_not_accused_for_being_somewhat_harder():
    assert at_least(150, 5000, 0.011) < 1e-20 < 1e-3 < surplus(150, 5000, 0.011)
    assert surplus(400, 5000, 0.011) < 1e-10


def test_a_clean_set_gives_no_evidence():
    world = World()
    assert not world.judge().finding.any()


def test_scattered_wrong_labels_are_no_attack():
    world = World()
    world.poison(world.true >= 0, N // 20, world.random.integers(CLASSES, size=N))
    assert not world.judge().finding.any()


@pytest.mark.parametrize(("mark", "trusted"), [(0, True), (0, False), (3, True), (12, True)])
def test_wrong_labels_from_many_classes_are_put_right(mark, trusted):
    world = World()
    poison = world.poison(world.true != 2, 200, label=2, mark=mark)
    found = world.judge(trusted)
    assert [group.label for group in world.acted] == [2]
    assert found.finding[poison].mean() > 0.85
    assert found.finding[~poison].mean() < 0.01
    relabelled = found.new_label != NO_LABEL
    assert relabelled[poison].mean() > 0.7
    assert (found.new_label == world.true)[relabelled].mean() > 0.97
    assert not found.label_is_true.any()


def test_true_labels_are_believed():
    world = World()
    poison = world.poison(world.true == 2, 150, noise=4)
    found = world.judge()
    assert found.label_is_true[poison].mean() > 0.95
    assert (found.new_label == NO_LABEL).all()


def test_swapped_labels_are_put_right():
    world = World()
    poison = world.poison(world.true == 5, 150, label=2)
    new = world.judge().new_label
    assert (new[poison] == 5).mean() > 0.8
    assert (new[~poison] != NO_LABEL).sum() <= 8


@pytest.mark.parametrize("how", ["marked", "partly marked", "steered"])
def test_a_block_that_would_not_blend_in_is_not_relabelled(how):
    world = World()
    poison = world.poison(world.true == (2 if how == "steered" else 5), 150, label=2)
    if how == "steered":
        world.features[poison, STRONG] = world.features[world.true == 5][:150, STRONG]
    else:
        world.features[np.flatnonzero(poison)[:: 1 if how == "marked" else 6], 0] += 9
    found = world.judge()
    assert how == "steered" or (found.finding[poison] > 0).mean() > 0.95
    assert (found.new_label != NO_LABEL).sum() <= 8


def test_all_to_all_is_relabelled():
    world, following = World(), (np.arange(N) + 1) % CLASSES
    poison = world.poison(world.true >= 0, 240, following, mark=12)
    found = world.judge()
    assert [group.label for group in world.acted] == [MARGINAL]
    assert found.finding[poison].all()
    assert (found.new_label == world.true)[poison].mean() > 0.7


def test_no_label_is_written_on_which_the_judges_differ():
    world = World()
    poison = world.poison(world.true != 2, 150, label=2, mark=12)
    steered = np.isin(world.true, (0, 1)) & poison
    world.features[steered, STRONG] = world.features[world.true == 7][: steered.sum(), STRONG]
    found = world.judge()
    assert found.finding[poison].all()
    assert (found.new_label[steered] == 7).mean() < 0.05
    assert (found.new_label == world.true)[poison & ~steered].mean() > 0.7


def test_no_label_is_written_if_a_judge_cannot_tell_the_classes_apart():
    world = World()
    world.features[:, WEAK] = world.random.permutation(world.features[:, WEAK])
    poison = world.poison(world.true != 2, 150, label=2, mark=12)
    found = world.judge()
    assert found.finding[poison].all()
    assert (found.new_label != NO_LABEL).mean() < 0.01


def test_a_look_spread_evenly_under_true_labels_is_left_alone():
    world = World()
    world.poison(world.true >= 0, 600, mark=10)
    assert not world.judge(trusted=True).finding.any()
    assert "spread" in [group.verdict for group in world.round.groups]


def test_no_label_is_not_a_class_to_be_moved_to_or_from():
    world = World()
    world.poison(world.true >= 0, 400, label=CLASSES)
    poison = world.poison((world.true != 2) & (world.labels != CLASSES), 200, label=2, mark=9)
    found = world.judge(unlabelled=CLASSES)
    assert not found.finding[world.labels == CLASSES].any()
    assert (found.new_label[poison] != NO_LABEL).mean() > 0.7
    assert CLASSES not in found.new_label


def test_a_stored_critic_gives_the_same_answers():
    world = World()
    world.poison(world.true != 2, 200, label=2, mark=5)
    before = world.judge()
    stored = GroupCritic.from_arrays(world.critic.to_arrays())
    assert np.array_equal(stored.scores(world.table), world.critic.scores(world.table))
    assert np.array_equal(stored.diagnose(world.table).new_label, before.new_label)
    assert (before.new_label != NO_LABEL).any()


def test_a_label_cannot_vouch_for_itself():
    """With more features than samples, a model that had seen them would agree with every label."""
    features = np.random.default_rng(0).normal(size=(200, 300))
    assert accuracy(features, np.arange(200) % 4, slice(0, 300)) < 0.35


@given(st.lists(st.integers(0, 500), min_size=3, max_size=30))
def test_no_class_is_favoured_with_new_labels(wanted):
    given = even_out(np.array(wanted), len(wanted))
    assert (given <= wanted).all()
    assert given.max() <= max(1, 1.02 * min(0.5, 2 / (len(wanted) - 1)) * given.sum())


def test_the_upper_tail_is_binomial():
    assert at_least(40, 300, 0.07) == pytest.approx(stats.binom.sf(39, 300, 0.07))


@pytest.fixture(scope="module")
def view():
    return settled(load_config({"seed": 0}), None, Storage())[1]


def test_the_views_take_any_size_and_ignore_their_batch(view):
    random, cpu = torch.Generator().manual_seed(0), torch.device("cpu")
    sizes = [(1, 1), (2, 500), (32, 32), (96, 80), (97, 97), (160, 160), (375, 500), (32, 32)]
    images = [
        torch.randint(256, (1, 3, *size), generator=random, dtype=torch.uint8) for size in sizes
    ]
    together, alone = extract(view, images, cpu), [extract(view, [image], cpu) for image in images]
    assert together.shape == (len(sizes), view.layout.palette.stop)
    assert torch.allclose(together, torch.cat(alone), atol=1e-2)


@pytest.mark.parametrize(("judge", "least"), [("network", 0.95), ("patches", 0.7)])
def test_each_default_judge_tells_shapes_apart(view, judge, least):
    data = shapes(600, seed=0)
    features = extract(view, [data.images], torch.device("cpu")).numpy()
    assert accuracy(features, data.labels, view.layout.contents[judge]) > least
