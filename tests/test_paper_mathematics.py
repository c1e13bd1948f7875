"""The published algorithm against known answers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tables import table_of

from mendata_ray.config import CriticConfig, DetectorConfig, load_config
from mendata_ray.engine import selection
from mendata_ray.method.critic import quota
from mendata_ray.method.paper import detectors
from mendata_ray.method.paper.critic import gradient_penalty, has_settled, has_stalled, train
from mendata_ray.method.paper.step import finish, gradient_step
from mendata_ray.method.samples.population import LocalPopulation
from mendata_ray.method.views.extraction import halving


def estimate(shift, **settings):
    reference = np.random.default_rng(0).normal(size=(1000, 4)).astype(np.float32)
    features = np.concatenate([reference, reference + np.float32(shift)])
    table = table_of(features, reference=np.arange(2000) < 1000)
    config = CriticConfig(kind="neural", hidden=64, **settings)
    return train(LocalPopulation(table), None, config, seed=0, round=0)[1]


@pytest.mark.parametrize("shift", [[1, 0, 0, 0], [-1, 1, -1, 1]])
def test_critic_recovers_the_distance_of_a_shift(shift):
    # W1 is exactly ‖shift‖. A soft penalty ν has its optimum at slope 1 + W1 / 2ν.
    distance = np.linalg.norm(shift)
    record = estimate(shift)
    assert record.settled
    assert record.distance == pytest.approx(distance * (1 + distance / 20), rel=0.08)


def test_a_set_is_at_no_distance_from_itself_and_the_critic_still_stops():
    record = estimate([0, 0, 0, 0], max_steps=200)
    assert abs(record.distance) < 1e-4
    assert record.critic_steps <= 200


@pytest.mark.parametrize(("slope", "penalty"), [(1, 0), (3, 4), (0.5, 0.25)])
def test_penalty_is_two_sided(slope, penalty):
    w, a, b = slope * torch.tensor([0.6, 0.8]), torch.rand(9, 2), torch.rand(9, 2)
    found = gradient_penalty(lambda v: v @ w, a, b, torch.rand(9, 1))
    assert found.item() == pytest.approx(penalty, abs=1e-5)


def test_penalty_is_taken_between_the_pair():
    a, b, eta = torch.tensor([[8.0]]), torch.tensor([[0.0]]), torch.tensor([[0.5]])
    assert gradient_penalty(lambda v: v.square().sum(1) / 2, a, b, eta) == (4 - 1) ** 2


@pytest.mark.parametrize(
    ("records", "settled"),
    [
        ([1] * 5, False),
        ([1] * 5 + [1.0099], True),
        ([1] * 5 + [1.0101], False),
        ([9] + [-1] * 6, True),
        ([0] * 6, True),
    ],
)
def test_critic_stops_within_one_percent_of_the_five_before(records, settled):
    assert has_settled(records, 0.01) is settled


def test_rounds_stop_when_five_in_a_row_exceed_the_best():
    assert has_stalled([3, 1, 2, 2, 2, 2, 2], 5)
    assert not has_stalled([3, 1, 2, 2, 2, 2], 5)
    assert not has_stalled([3, 1, 2, 2, 1, 2, 2], 5)
    assert not has_stalled([1, 2, 2, 2, 2, 2, 2], None)


@given(
    st.lists(
        st.floats(width=32, allow_nan=False) | st.sampled_from([0.0, -0.0, 1.0]),
        min_size=1,
        max_size=60,
    ),
    st.integers(0, 70),
    st.integers(1, 4),
)
def test_selection_is_the_exact_global_top(scores, k, holders):
    scores = np.array(scores, np.float32)
    keys = selection.keys(scores, np.arange(len(scores)))
    parts = np.array_split(keys, holders)
    cutoff = selection.cutoff(lambda *digit: [selection.histogram(p, *digit) for p in parts], k)
    assert set(np.flatnonzero(keys >= cutoff)) == set(np.argsort(-scores, kind="stable")[:k])


def test_quota_rounds_down():
    assert [quota(0.29, 100), quota(0.05, 39)] == [29, 1]


def test_step_descends_in_unit_pixels_with_decay_and_clips():
    images = torch.tensor([100.0, 100, 1, 254]).view(4, 1, 1, 1)
    delta, slopes = torch.tensor([0.0, 51, 0, 0]).view(4, 1, 1, 1), torch.tensor([0.01, 0, 1, -1])
    stepped = gradient_step(lambda x: slopes * x.flatten() / 255, images, delta, lr=2, decay=0.125)
    assert stepped.flatten().tolist() == pytest.approx([-5.1, 25.5, -1, 1], abs=1e-3)


def test_beta_scales_then_clips_and_rounds():
    assert finish(torch.tensor([10, 250, 3]), torch.tensor([0.8, 5, -5]), 2).tolist() == [
        12,
        255,
        0,
    ]


def test_preset_has_the_published_settings():
    c = load_config("paper")
    assert (c.critic.penalty, c.critic.batch, c.critic.lr, c.critic.check_every) == (
        10,
        256,
        1e-3,
        20,
    )
    assert (c.selection.rho, c.step.lr, c.step.decay, c.step.beta) == (0.05, 2, 0, 2)
    assert (c.rounds.limit, c.rounds.patience, c.extractor.name) == (30, 5, "resnet18")


def test_chunked_votes_equal_brute_force(monkeypatch):
    random = torch.Generator().manual_seed(0)
    x, y = torch.randn(90, 5, generator=random), torch.randint(3, (90,), generator=random)
    monkeypatch.setattr(detectors, "DISTANCES", 90 * 7)
    own, _ = detectors.votes(x, y, 11)
    assert own.tolist() == (y[torch.cdist(x, x).argsort()[:, :11]] == y[:, None]).sum(1).tolist()


def test_detectors_distrust_a_mislabelled_sample():
    labels = np.repeat([0, 1], 20)
    features = np.float32(10 * labels[:, None] + np.random.default_rng(0).normal(size=(40, 2)))
    labels[3] = 1
    kept = detectors.by_neighbours(features, labels, DetectorConfig(method="deep-knn"))
    assert np.flatnonzero(~kept).tolist() == [3]
    best = detectors.by_neighbours(features, labels, DetectorConfig(method="knn-kappa", kappa=5))
    assert np.bincount(labels[best]).tolist() == [5, 5]
    assert not best[3]


def test_a_batch_halves_until_it_fits():
    def cramped(x):
        if len(x) > 3:
            raise torch.OutOfMemoryError
        return 2 * x

    assert halving(cramped, torch.arange(13)).tolist() == list(range(0, 26, 2))
