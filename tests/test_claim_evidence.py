"""Which groups under a word or a tag count as evidence."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from mendata_ray.method.claims.alignment import Alignment
from mendata_ray.method.claims.tags import TagChecks
from mendata_ray.method.claims.words import names_a_look, records, tag_id, word_id, words_of
from mendata_ray.method.evidence import weigh
from mendata_ray.method.evidence.base import Candidate, Context
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.proposals import Count
from mendata_ray.method.views.base import Layout

TELLING = {"spectrum": 4.0, "pixels": 1.5, "look": 7.0}
IN_NETWORK = {"spectrum": 5.0, "pixels": 1.0, "look": 11.0}
IN_PIXELS = IN_NETWORK | {"pixels": 9.0}


def verdict(claims, by_look, count, telling=TELLING, **facts):
    group = Candidate(0, "look", 80, 0, 0, count, count, 0, 12.0, by_look=by_look, **facts)
    sizes, sides = np.array([[300, 900], [0, 0]]), np.array([7000, 0])
    context = Context(sizes, False, 0.01, None, 0.05, telling, ("pixels",), claims, sides)
    return weigh([group], context)[0].verdict


@pytest.mark.parametrize(
    ("named", "by_look", "expected"),
    [(0.1, IN_NETWORK, "enriched"), (0.9, IN_NETWORK, "suspicious"), (0.9, IN_PIXELS, "enriched")],
)
def test_a_look_that_the_captions_name_is_only_shown_unless_it_shares_pixels(
    named, by_look, expected
):
    assert verdict("captions", by_look, Count(40, 150, 0, 3400, 0), named=named) == expected


@pytest.mark.parametrize(
    ("spectrum", "may_be_named", "expected"),
    [(10.0, False, "none"), (30.0, False, "enriched"), (30.0, True, "none")],
)
def test_a_very_sharp_mark_on_all_of_a_word_counts_though_the_network_sees_it_best(
    spectrum, may_be_named, expected
):
    by_look, count = IN_NETWORK | {"spectrum": spectrum, "look": 40.0}, Count(40, 40, 0, 3400, 0)
    assert verdict("captions", by_look, count, may_be_named=may_be_named) == expected


def test_which_captions_name_a_look():
    captions = ["A pencil SKETCH of a dog", "a dog in the snow", "a mug, isolated on white", ""]
    ids = [[word_id(word, {"sketch"}) for word in words_of([own])] for own in captions]
    assert names_a_look(records(ids)["ids"]).tolist() == [True, False, True, False]


def samples_of(features, claims):
    rows = np.arange(len(features))
    return Samples(rows, rows, features.astype("f"), 0 * rows, rows < 0, claims=claims)


@pytest.mark.parametrize(("is_subtype", "expected"), [(True, "none"), (False, "contradicted")])
def test_a_tags_sharp_subtype_is_one_thing_and_false_tags_are_many(is_subtype, expected):
    random, shown = np.random.default_rng(0), np.arange(1500) % 6
    tags, members = shown.copy(), np.arange(1500) < 80
    tags[members], shown[members] = 0, 6 if is_subtype else 1 + np.arange(80) % 5
    features = 2 * random.normal(size=(7, 30))[shown] + random.normal(size=(1500, 30))
    samples = samples_of(features, records([[tag_id(str(tag))] for tag in tags]))
    own, inside = samples[tags == 0], torch.from_numpy(members[tags == 0])
    check = TagChecks.of(samples, slice(0, 30)).of_class(tag_id("0"), own, half=0)
    misfits, strays = (
        int(x[inside].sum()) // 2 for x in check.contradictions(1.0 * inside, inside)
    )
    assert misfits > 30
    telling = dict.fromkeys(TELLING, 1000.0)  # as where every tag has a look of its own
    assert verdict("tags", IN_NETWORK, Count(40, 150, 0, 600, misfits, strays), telling) == expected


def test_a_vague_image_may_misfit_but_only_a_clear_one_is_contradicted():
    random, claims = np.random.default_rng(0), records([[]] * 3000, width=16)
    meant = random.normal(size=(3000, 16))
    claims["vector"], claims["describes"] = (30 * meant).clip(-127, 127), True
    samples = samples_of(meant + random.normal(size=meant.shape), claims)
    alignment = Alignment.fit(samples, Layout({}, content=slice(0, 16)))
    false = replace(samples, features=np.roll(samples.features, 1, 0))
    (_, honest), (fits, clear), (vague_fits, vague) = (
        alignment.judged(own)
        for own in (samples, false, replace(false, features=false.features / 9))
    )
    assert min((fits < alignment.bar).mean(), (vague_fits < alignment.bar).mean()) > 0.7
    gross = [(own < alignment.gross_bar).mean() for own in (honest, vague, clear)]
    assert max(gross[:2]) < 0.03 < 0.55 < gross[2]
