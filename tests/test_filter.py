"""The filter takes out the poison, and leaves no look of its own."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from tables import table_of

from mendata_ray.config import load_config
from mendata_ray.method.critic import Diagnosis
from mendata_ray.method.critics.groups import GroupCritic
from mendata_ray.method.imaging import blur
from mendata_ray.method.remedies.base import Batch, Sums, Workbench
from mendata_ray.method.remedies.denoising import log_power, rms
from mendata_ray.method.remedies.filter import Filter
from mendata_ray.method.views.spectrum import PatchSpectrum
from mendata_ray.synthetic import shapes

CLEAN, CLASSMATES = shapes(600, seed=0).images.float().split(300)
SIGNS = (-1) ** torch.arange(300).view(-1, 1, 1, 1)


def wave(half_cycles, amplitude=12):
    return amplitude * torch.cos(torch.pi * half_cycles * (torch.arange(32) + 0.5) / 32)


def filtered(images, evidence=None, wrong_labels=False, **settings):
    """The positions that the remedy takes, and what it makes of those images."""
    evidence = np.ones(len(images), bool) if evidence is None else evidence

    class Critic(GroupCritic):
        def has_wrong_labels(self, labels):
            return np.full(len(labels), wrong_labels)

    def survey(remedy, statistic):
        sides = [CLASSMATES, images[evidence]]
        sums = [
            statistic(x, np.zeros(len(x)), np.full(len(x), i == 1)).sum(0)
            for i, x in enumerate(sides)
        ]
        return Sums(
            np.zeros(1), np.array([[len(x)] for x in sides]), torch.stack(sums)[:, None].numpy()
        )

    remedy, critic = (
        Filter(load_config({"action": "perturb"} | settings)),
        Critic(),
    )
    at, table = np.arange(len(images)), table_of(np.zeros((len(images), 1)), ~evidence)
    bench = Workbench(
        table,
        table.labels,
        critic,
        PatchSpectrum(),
        torch.device("cpu"),
        lambda at: [Batch(at, images, 0 * images)],
    )
    diagnosis = replace(Diagnosis.blank(len(at)), finding=evidence * 1, label_is_true=evidence)
    edits = list(remedy.edits(at, diagnosis, bench, remedy.plan(survey, critic)))
    return (edits[0].at, edits[0].result) if edits else ([], None)


def remaining(poison, after, clean=CLEAN):
    return ((after - clean) * poison).mean() / poison.square().mean()


@pytest.mark.parametrize(
    ("poison", "most"), [(wave(2), 0.25), (wave(9), 0.05), (SIGNS * wave(9), 0.5)]
)
def test_the_poison_goes_and_the_picture_stays(poison, most):
    """A fixed pattern shows in the mean. Stripes of random sign show only in the spectrum.

    The slowest patterns get no overshoot, so the error of their estimate stays.
    """
    _, after = filtered(CLEAN + poison)
    assert -0.8 < remaining(poison, after) < most
    assert torch.corrcoef(torch.stack([x.mean(1).flatten() for x in (after, CLEAN)]))[0, 1] > 0.9


def test_a_small_group_gets_the_same_gain():
    poison = wave(15)
    assert remaining(poison, filtered(CLEAN[:8] + poison)[1], CLEAN[:8]) < 0


def test_a_tint_is_undone_and_not_reversed():
    tint = torch.tensor([18.0, -20, 16]).view(3, 1, 1)
    _, after = filtered(CLEAN + tint)
    cast = (after - CLEAN).mean((0, 2, 3))
    assert cast.max() - cast.min() < 5
    assert 0.9 < after.std(1).mean() / CLEAN.std(1).mean() < 1.1


def test_a_blend_is_undone_with_no_ghost_and_no_loss_of_contrast():
    picture = shapes(1, seed=5).images.float() + wave(12, amplitude=30)
    blended = CLEAN.lerp(picture, 0.25)
    _, after = filtered(blended, **{"step.limit": 64})
    assert abs(remaining(wave(12, amplitude=30) / 4, after)) < 0.1
    assert 0.9 < after.std((2, 3)).mean() / CLEAN.std((2, 3)).mean() < 1.1


def test_an_added_picture_goes_without_blurring_the_images():
    picture = 5 * torch.randn(32, 32, generator=torch.Generator().manual_seed(0))
    _, after = filtered(CLEAN + picture)
    assert abs(remaining(picture, after)) < 0.1
    assert abs((log_power(after) - log_power(CLEAN))[:, 0].mean()) < 0.3


def test_a_blur_is_not_taken_for_a_blend():
    blurred = blur(CLEAN, 1.0)
    assert filtered(blurred)[1].std((2, 3)).mean() < 1.02 * blurred.std((2, 3)).mean()


def test_under_wrong_labels_images_end_up_no_smoother_than_their_classmates():
    noisy = CLEAN + 10 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))

    def deficit(wrong_labels):
        after = filtered(noisy, wrong_labels=wrong_labels)[1]
        return (log_power(CLASSMATES).mean(0) - log_power(after).mean(0))[0, 16:, 16:].mean()

    assert -0.6 < deficit(True) < 0.1 < deficit(False) < 2


def test_no_image_moves_further_than_the_limit_and_auto_passes_such_images_on():
    images = (CLEAN + wave(9, amplitude=40)).clamp(0, 255).round()
    at, after = filtered(images, **{"step.limit": 10})
    assert len(at) == 300
    assert 9 < rms(after - images).max() <= 10
    assert not len(filtered(images, action="auto", **{"step.limit": 10})[0])


def test_an_image_selected_without_evidence_does_not_get_its_classmates_filter():
    evidence, poison = np.arange(300) < 200, wave(9)
    _, after = filtered(torch.cat([CLEAN[:200] + poison, CLEAN[200:]]), evidence)
    assert remaining(poison, after[:200], CLEAN[:200]) < 0.05
    assert abs(remaining(poison, after[200:], CLEAN[200:])) < 0.05
