"""Mendata's loop with a critic for each class, whose evidence sets how many are treated."""

import numpy as np
import pytest
from helpers import keys_with
from tables import table_of

import mendata_ray
from mendata_ray.config import load_config
from mendata_ray.method.critic import FLAGGED, CriticInputs
from mendata_ray.method.paper.class_critic import ClassCritic
from mendata_ray.method.samples.population import LocalPopulation
from mendata_ray.method.views.base import Layout


def critic_of(*tables, previous=None):
    inputs = CriticInputs(load_config("paper-plus", {"seed": 0}), True, Layout({}))
    return ClassCritic.fit(LocalPopulation(*tables), previous, inputs, 0)[0]


def flagged_in(features, previous=None):
    """Of 4,000 samples in eight classes, the first quarter are the reference."""
    table = table_of(features, np.arange(4000) < 1000, np.arange(4000) % 8)
    critic = critic_of(table, previous=previous)
    return (critic.scores(table) >= FLAGGED) & ~table.reference, critic


@pytest.mark.parametrize("poisons", [40, 120])
def test_as_many_are_treated_as_the_reference_lacks_until_the_class_is_like_the_rest(poisons):
    clean, is_poison = np.random.default_rng(0).normal(size=(4000, 10)), np.zeros(4000, bool)
    is_poison[1002::8][:poisons] = True
    flagged, critic = flagged_in(clean + 5 * is_poison[:, None])
    assert flagged[is_poison].all()
    assert flagged.sum() <= 1.1 * poisons
    assert not flagged_in(clean, critic)[0].any()


@pytest.mark.parametrize("shift", [0, 1])
def test_a_clean_set_is_left_alone_even_if_its_reference_came_another_way(shift):
    features = np.random.default_rng(1).normal(size=(4000, 10))
    features[:1000, 0] += shift
    assert not flagged_in(features)[0].any()


@pytest.mark.parametrize("trusted_classes", [8, 5])
def test_a_look_that_is_ordinary_in_another_class_is_found_in_its_own(trusted_classes):
    """It is tiny beside the other features, too. Some classes may have no reference."""
    random, labels = np.random.default_rng(0), np.arange(4000) % 8
    reference = (np.arange(4000) < 800) & (labels < trusted_classes)
    poison = (labels == 2) & (np.arange(4000) >= 3500)
    features = random.normal(size=(4000, 10)) * np.array([0.02] + [1] * 9)
    features[poison | (labels == 3), 0] += 0.15
    table = table_of(features, reference, labels)
    top = np.argsort(-critic_of(table).scores(table))[: poison.sum()]
    assert poison[top].mean() > 0.9


def test_the_critic_does_not_depend_on_how_rows_are_shared():
    features, rows = np.random.default_rng(0).normal(size=(600, 6)), np.arange(600)
    whole, *parts = (
        table_of(features[at], at < 100, at % 3, at) for at in (rows, rows[::2], rows[1::2])
    )
    assert np.array_equal(critic_of(whole).scores(whole), critic_of(*parts).scores(whole))


def test_the_preset_leaves_out_the_poisons_and_then_stops(team, poisoned, tmp_path):
    result = mendata_ray.purify(**poisoned.sources, output=tmp_path, config="paper-plus", workers=2)
    left_out = keys_with(result, "quarantined")
    assert len(left_out & poisoned.keys) >= 0.95 * len(poisoned.keys)
    assert len(left_out - poisoned.keys) <= 6
    assert (result.counts["perturbed"], result.converged, result.warnings) == (0, True, [])


def test_the_preset_writes_nothing_if_it_may_not_treat_all_that_it_flags(team, poisoned, tmp_path):
    config = {"preset": "paper-plus", "selection.rho": 0.01}
    with pytest.raises(mendata_ray.InputError, match=r"more than `selection.rho`"):
        mendata_ray.purify(**poisoned.sources, output=tmp_path, config=config, workers=2)
    assert not list(tmp_path.glob("data/*"))


def test_the_preset_is_refused_without_a_reference(poisoned, tmp_path):
    with pytest.raises(mendata_ray.InputError, match="Give --reference"):
        mendata_ray.purify(poisoned.untrusted, output=tmp_path, config="paper-plus")


def test_stored_settings_that_faded_images_now_leave_them_out():
    step = {"kind": "fade", "size": 1.95, "beta": 3}
    stored = {"format": 3, "action": "perturb", "critic": {"kind": "per-class"}, "step": step}
    with pytest.warns(UserWarning, match="New runs leave them out"):
        config = load_config(stored)
    assert (config.action, config.critic.kind) == ("quarantine", "per-class")
    assert stored["step"]["kind"] == "fade"
