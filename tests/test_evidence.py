"""What the critic finds, what it leaves alone, and what it could have seen."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from tables import table_of
from world import CLASSES, LAYOUT, SKETCH, STRONG, WEAK, N, World

from mendata_ray.config import load_config
from mendata_ray.method.claims.words import records, tag_id
from mendata_ray.method.critic import CriticInputs
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.evidence.decision import fitted
from mendata_ray.method.samples.copies import Likeness
from mendata_ray.method.samples.population import LocalPopulation


def test_a_look_whose_bearers_show_other_classes_is_contradicted():
    world = World()
    poison = world.poison(world.true != 2, 40, label=2, mark=12)
    found = world.judge()
    assert world.verdicts == ["contradicted"]
    assert found.finding[poison].all()
    assert found.finding[~poison].astype(bool).sum() <= 5


def test_noise_under_true_labels_is_enriched():
    world = World()
    poison = world.poison(world.true == 2, 100, noise=4)
    found = world.judge()
    assert world.verdicts == ["enriched"]
    assert found.label_is_true[poison].mean() > 0.95


@pytest.mark.parametrize("mark", [12, 80])
def test_any_other_look_under_true_labels_is_a_shortcut_until_a_person_accepts_it(mark):
    world = World()
    rows = world.poison(world.true == 2, 100, mark=mark)
    assert not world.judge().finding.any()
    assert world.verdicts == ["shortcut"]
    accepted = GroupCritic.from_arrays(world.critic.to_arrays()).suspecting([1])
    assert accepted.diagnose(world.table).label_is_true[rows].mean() > 0.95


def test_a_variety_that_the_judges_have_never_seen_is_no_evidence():
    world = World()
    rows = world.poison(world.true == 2, 100, mark=12)
    world.features[rows, 28:] += 0.7 * world.random.normal(size=104)
    assert not world.judge().finding.any()


def test_misfits_from_many_classes_with_a_faint_mark_are_contradicted():
    world = World()
    poison = world.poison(world.true != 2, 60, label=2, mark=3.5)
    found = world.judge()
    assert world.verdicts == ["contradicted"]
    assert found.finding[poison].mean() > 0.8


@pytest.mark.parametrize("fooled", [STRONG, WEAK])
def test_to_fool_one_judge_is_not_to_fool_the_other(fooled):
    world = World()
    poison = world.poison(world.true != 2, 120, label=2, mark=14)
    honest = world.features[(world.true == 2) & ~poison]
    world.features[poison, fooled] += (world.means[2] - world.means[world.true[poison]])[:, fooled]
    assert abs(world.features[poison, fooled].mean(0) - honest[:, fooled].mean(0)).max() < 1
    assert (world.judge().finding[poison] > 0).mean() > 0.95


def test_the_weak_judge_alone_convicts_nobody_who_bears_no_mark():
    world = World()
    rows = world.poison(world.true == 2, 120)
    world.features[rows, WEAK] = world.features[world.true != 2][:120, WEAK]
    assert not world.judge().finding.any()


@pytest.mark.parametrize("honest", [3, 30])
def test_poison_that_outnumbers_its_class_is_found(honest):
    world = World()
    poison = world.poison(world.true != 2, 90, label=2, mark=14)
    kept = np.flatnonzero((world.true != 2) | (np.cumsum(world.true == 2) <= honest))
    world.take(kept)
    found = world.judge().finding > 0
    assert found[poison[kept]].mean() > 0.95
    assert found[~poison[kept]].sum() <= 5


@pytest.mark.parametrize("reference", ["small", "poisoned", "shifted"])
def test_no_reference_is_worse_than_none(reference):
    world = World()
    if reference == "small":
        world.reference &= np.cumsum(world.reference) <= 10 * CLASSES
    trusted, world.reference = world.reference, np.zeros(N, bool)
    poison = world.poison((world.true == 2) & (~trusted | (reference == "poisoned")), 120, noise=4)
    world.features[trusted, 1] += 2.0 * (reference == "shifted")
    without = world.judge().finding[poison] > 0
    world.reference = trusted
    assert (world.judge(trusted=True).finding[poison] > 0).mean() >= without.mean() > 0.95
    assert world.critic.is_poisoned_reference(world.table[trusted]).any() == (
        reference == "poisoned"
    )


@pytest.mark.parametrize("noise", [0, 0.1])
def test_copies_and_frames_are_one_witness(noise):
    """Five odd pictures of one class are chance. Thirty of each are no more than that."""
    world = World()
    odd = world.poison(world.true != 2, 5, label=2, mark=12)
    world.take(np.concatenate([np.arange(N), np.flatnonzero(odd).repeat(30)]))
    world.features += noise * world.random.normal(size=world.features.shape)
    assert not world.judge().finding.any()


@pytest.mark.parametrize("is_video", [True, False])
def test_frames_that_drift_are_one_witness_though_each_is_far_from_the_last(is_video):
    """Bright pictures differ more. The same sketches, drawn apart, are a mark's bearers."""
    world = World()
    rows = world.poison(world.true != 2, 60, label=2, mark=12)
    path = 6 * np.sin(np.arange(60)[:, None] * np.linspace(0.05, 0.15, 24))
    world.features[rows, SKETCH] = path if is_video else world.random.permuted(path, axis=0)
    assert world.judge().finding[rows].any() != is_video


@pytest.mark.parametrize("is_invented", [True, False])
def test_a_class_with_a_look_of_its_own_is_evidence_only_if_it_shows_the_others(is_invented):
    world = World()
    rows = world.true == 2
    world.features[rows, 0] += 20
    if is_invented:
        shown = world.random.choice(np.flatnonzero(~rows), rows.sum(), replace=False)
        world.features[rows, 28:] = world.features[shown, 28:]
    assert world.judge().finding[rows].any() == is_invented


def test_one_of_each_picture_is_kept_in_each_class():
    world = World()
    world.take(np.arange(3 * 800) % 800)
    features = world.features + 0.05 * world.random.normal(size=world.features.shape)
    samples = table_of(features, world.reference, world.labels)
    likeness = Likeness.of(samples, LAYOUT)
    samples.labels[1600:] = (samples.labels[1600:] + 1) % CLASSES
    kept = likeness.originals(samples).reshape(3, 800)
    assert kept[:2].sum(0).max() == 1
    assert min(kept[:2].sum(0).mean(), kept[2].mean()) > 0.97


@pytest.mark.parametrize(
    ("kind", "attack"),
    [
        ("mark_and_wrong_labels", {"label": 2, "mark": 12}),
        ("wrong_labels", {"label": 2}),
        ("clear_mark", {"noise": 4}),
        ("faint_mark", {"mark": 6}),
    ],
)
def test_an_attack_of_the_stated_reach_is_found(kind, attack):
    trusted = kind == "faint_mark"
    for world in map(World, range(2)):
        world.judge(trusted)
        assert ("faint_mark" in world.round.reach) == trusted
        among = world.true != 2 if "label" in attack else world.true == 2
        poison = world.poison(among, world.round.reach[kind], **attack)
        assert (world.judge(trusted).finding[poison] > 0).mean() > 0.8


def test_without_labels_or_a_reference_nothing_is_within_reach_but_a_mark_is_shown():
    world = World()
    poison = world.poison(world.true >= 0, N // 20, mark=20)
    world.labels[:] = 0
    assert not world.judge(unlabelled=0).finding.any()
    assert world.round.reach == {}
    accepted = GroupCritic.from_arrays(world.critic.to_arrays()).suspecting([1])
    assert accepted.diagnose(world.table).finding[poison].all()


@given(st.booleans(), st.data())
def test_more_of_any_evidence_never_lowers_the_score(has_judges, data):
    decision = fitted(has_judges)
    names = sorted({name for route in decision.routes.values() for name in route})
    numbers = {name: data.draw(st.floats(-6, 9)) for name in names}
    name, score = data.draw(st.sampled_from(names)), decision.score(numbers, 10)
    assert decision.score(numbers | {name: numbers[name] + data.draw(st.floats(0, 9))}, 10) >= score
    del numbers[name]
    assert decision.score(numbers, 10) <= score


@pytest.mark.parametrize("has_judges", [True, False])
def test_no_one_number_convicts(has_judges):
    decision = fitted(has_judges)
    plain = {name: -3.0 for route in decision.routes.values() for name in route}
    assert all(decision.score(plain | {"witnesses": 9, name: 99}, 2) < 0 for name in plain)


def test_the_significance_is_the_bar_for_the_p_value():
    world = World()
    world.poison(world.true != 2, 40, label=2, mark=12)
    world.judge()
    (finding,) = world.acted
    assert not world.judge(settings={"critic.significance": finding.p_value / 2}).finding.any()
    assert world.verdicts == ["suspicious"]


@settings(max_examples=60)
@given(
    st.sampled_from(["classes", "tags", "boxes", "captions"]),
    st.integers(1, 300),
    st.sampled_from([1, 2, 8]),
    st.booleans(),
)
@example("captions", 40, 2, False)
@example("tags", 120, 8, False)
@example("classes", 1, 1, True)
def test_an_honest_set_of_any_size_finishes_untouched(claims, size, classes, trusted):
    world = World(size)
    world.take(world.random.permutation(np.flatnonzero(world.true < classes))[:size])
    table = table_of(
        world.features, world.reference & trusted, world.labels * (claims == "classes")
    )
    if claims != "classes":
        most = {"tags": 3, "boxes": 1, "captions": 6}[claims]
        others = (world.random.integers(8, 14, world.random.integers(most)) for _ in range(size))
        made = ([label, *own] for label, own in zip(world.labels, others, strict=True))
        table.claims = records([[tag_id(str(x)) for x in own] for own in made], width=40)
        table.claims["describes"] = claims == "captions"
        table.claims["vector"] = 20 * world.means[world.true, STRONG]
    kind = "tags" if claims == "boxes" else claims
    inputs = CriticInputs(load_config({"seed": size}), trusted, LAYOUT, claims=kind)
    critic, record = GroupCritic.fit(LocalPopulation(table), None, inputs, 0)
    assert (critic.scores(table) < 1).all()
    assert size >= 60 or not record.reach


@pytest.mark.parametrize(("sees", "lies"), [(True, 14), (False, 14), (True, 0)])
def test_a_model_that_sees_images_convicts_a_handful_of_false_captions(sees, lies):
    """The views know nothing of these subjects, so only that model can tell."""
    world = World()
    subjects, particulars = world.random.integers(24, size=N), world.random.normal(size=(N, 48))
    shown = world.random.normal(size=(24, 48))[subjects] + particulars
    said, false = np.arange(N), np.flatnonzero(subjects != 0)[:lies]
    said[false] = np.flatnonzero(subjects == 0)[:lies]
    table = table_of(world.features, np.zeros(N, bool))
    table.claims = records([[tag_id(str(x))] for x in subjects[said]], 48, sees)
    table.claims["describes"], table.claims["vector"] = True, 15 * shown[said]
    if sees:
        table.claims["seen"] = 10 * (shown + 1.5 * world.random.normal(size=shown.shape))
    inputs = CriticInputs(load_config({"seed": 0}), False, LAYOUT, claims="captions")
    critic, record = GroupCritic.fit(LocalPopulation(table), None, inputs, 0)
    assert ("wrong_labels" in record.reach) == sees
    flagged = np.flatnonzero(GroupCritic.from_arrays(critic.to_arrays()).diagnose(table).finding)
    assert len({*flagged} ^ {*(false if sees else ())}) <= 2
