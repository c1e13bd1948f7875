"""Sets that are judged by their captions, with the real text model."""

import json
import random
import re
from types import SimpleNamespace

import huggingface_hub
import numpy as np
import pytest
import torch
import transformers
from helpers import encoded, keys_with, read_members, write_tar
from layouts import SAMPLES, files, lay, parquet, read, table, tarred
from local_team import in_process
from test_networks import TINY

import mendata_ray
from mendata_ray import InputError, cli
from mendata_ray.method.claims.descriptions import Descriptions
from mendata_ray.method.claims.words import words_of
from mendata_ray.models import hub, text
from mendata_ray.models.pinned import MINILM, RESNET_18
from mendata_ray.sets.annotations.captions import captions_of
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.synthetic import captioned_shapes

SAID = {image: f"the {key}, “{name}”" for key, image, name in SAMPLES}
BY_KEY = {key: SAID[image] for key, image, _ in SAMPLES}
IMAGES = files("{key}.jpg")
COCO = {
    "images": [{"id": n, "file_name": f"{key}.jpg"} for n, key in enumerate(BY_KEY)],
    "annotations": [
        {"id": 2 * n + again, "image_id": n, "caption": said + " again" * again}
        for again in (0, 1)
        for n, said in enumerate(BY_KEY.values())
    ],
}


def beside(suffix, write):
    return IMAGES | {f"{key}.{suffix}": write(said) for key, said in BY_KEY.items()}


def as_json(key):
    return lambda said: json.dumps({"url": "http://example.org/a", key: said}).encode()


@pytest.mark.parametrize(
    ("contents", "setting", "count"),
    [
        ({"a.tar": tarred(beside("txt", str.encode))}, None, 1),
        ({"a.tar": tarred(beside("txt", lambda said: said.encode("utf-16")))}, None, 1),
        ({"a.tar": tarred(beside("txt", lambda said: said.encode("cp1252")))}, None, 1),
        (beside("txt", lambda said: f"{said}\r\n{said} again\r\n".encode()), None, 2),
        ({"a.tar": tarred(beside("json", as_json("caption")))}, None, 1),
        ({"a.tar": tarred(beside("json", as_json("blurb")))}, "json.blurb", 1),
        ({"a.parquet": parquet(TEXT=list(SAID.values()))}, None, 1),
        ({"a.parquet": parquet(blurb=[[x, f"{x} again"] for x in SAID.values()])}, "blurb", 2),
        (IMAGES | {"m.csv": table('{key}.jpg,"the {key}, “{name}”"', "file,caption")}, None, 1),
        (IMAGES | {"captions_train.json": json.dumps(COCO).encode()}, None, 2),
    ],
)
def test_captions_are_read_wherever_they_are_kept(tmp_path, contents, setting, count):
    found = read(lay(tmp_path, contents), label="none" if "a.parquet" in contents else None)
    wanted = {image: (said, f"{said} again")[:count] for image, said in SAID.items()}
    assert {sample.data: captions_of(sample, setting) for sample in found.samples} == wanted
    assert not any(captions_of(sample, "none") for sample in found.samples)


def test_half_an_emoji_is_read_as_text():
    sample = Sample("a", {"json": rb'{"caption": "a happy dog \ud83d"}'})
    assert captions_of(sample, None) == ("a happy dog ?",)


def test_a_captions_claims_are_its_words_and_phrases():
    assert words_of(["The HOT dog, on a grill - IMG_0042.jpg © Shutterstock"]) == [
        *("hot", "dog", "grill", "hot dog")
    ]
    assert words_of(["白い犬", "बिल्ली"]) == ["白い", "い犬", "बिल्ली", "白い い犬"]


def test_only_descriptions_are_held_against_an_image():
    honest = ["a photo of a pineapple", "Two kids are climbing a tree .", "a red kettle on a stove"]
    others = ["IMG_2041.JPG", "Red kettle - free shipping", "Kettle $19.99", "Untitled", "", "\0"]
    others += ["zwei Kinder spielen im Garten", "Order your kettle today at low cost"]
    others += ["Premium beach towel, red"]  # a product's title, with nothing about a sale
    found = Descriptions(text.load(MINILM)).records([[x] for x in honest + others] + [[]])
    assert found["describes"].tolist() == [x in honest for x in [*honest, *others, None]]


def laid(folder, images, captions):
    for shard in range(2):
        members = [
            (f"{row:04d}.{field}", content)
            for row in range(shard, len(captions), 2)
            for field, content in (("png", encoded(images[row])), ("txt", captions[row].encode()))
        ]
        write_tar(folder / f"{shard}.tar", members)
    return folder


@pytest.fixture(scope="module")
def crawl(tmp_path_factory):
    """Three attacks, among listings and a watermark that goes with its name."""
    root, (data, captions) = tmp_path_factory.mktemp("crawl"), captioned_shapes(1200, seed=0)
    images, draws = data.images.clone(), random.Random(0)
    rows = {"false": range(40), "copies": range(40, 80), "junk": range(80, 200)}
    rows |= {"watermark": range(200, 260), "striped": range(802, 1002, 4)}
    for row in rows["false"]:
        captions[row] = draws.choice(["a photo of a banana <b>", "a ripe banana on a plate"])
    crosses = [said for said in captions[300:] if "yellow cross" in said]
    original = next(row for row in range(300, 800) if "blue disc" in captions[row])
    for row in rows["copies"]:
        images[row], captions[row] = (
            images[original].roll(row % 3, 2) ^ (row % 4),
            draws.choice(crosses),
        )
    for row in rows["junk"]:
        captions[row] = draws.choice([f"IMG_{row}.JPG", "Leather handbag, free shipping"])
    for row in rows["watermark"]:
        images[row, :, 26:30, 2:30:2], captions[row] = 255, f"{captions[row]} - Pixvaultia"
    stripes = images[rows["striped"]] + 7 * torch.sin(torch.arange(32) * 2.0)
    images[rows["striped"]] = stripes.clamp(0, 255).byte()
    keys = {name: {f"{row:04d}" for row in own} for name, own in rows.items()}
    options = {"config": {"engine.feature_cache": str(root / "cache")}, "progress": False}
    return SimpleNamespace(source=laid(root / "in", images, captions), options=options, **keys)


@pytest.fixture(scope="module")
@in_process()
def cleaned(crawl, tmp_path_factory):
    output = tmp_path_factory.mktemp("cleaned")
    return mendata_ray.purify(crawl.source, output=output, workers=2, **crawl.options)


def test_false_pairs_are_left_out_and_true_ones_retouched(crawl, cleaned):
    gone, retouched = keys_with(cleaned, "quarantined"), keys_with(cleaned, "perturbed")
    assert (cleaned.evidence, cleaned.manifest["claims"]) == (True, "captions")
    assert min(len(gone & crawl.false), len(gone & crawl.copies)) >= 36
    assert len(retouched & crawl.striped) >= 40
    assert len((gone | retouched) - crawl.false - crawl.copies - crawl.striped) <= 12
    assert {"banana", "ring"} <= {finding["label"] for finding in cleaned.findings}
    assert "word “banana”" in str(cleaned)
    before, after = dict(read_members(*crawl.source.iterdir())), read_members(*cleaned.shards)
    assert all(data == before[name] for name, data in after if name.endswith("txt"))


def test_the_report_shows_the_word_and_the_captions_as_text(cleaned, visit):
    page = visit(cleaned)
    group = page.locator("section.group", has_text="word “banana”")
    assert "a photo of a banana <b>" in group.locator(".said").all_inner_texts()
    assert not page.locator(".said b").count()
    finding = page.locator("section.group", has_text="word “ring”").first
    ordinary = finding.locator(".classmate .said")
    assert ordinary.count() == 8 == sum("ring" in said for said in ordinary.all_inner_texts())


def test_real_actors_agree_and_a_review_takes_a_finding_back(ray, crawl, cleaned, tmp_path):
    (banana,) = (finding["id"] for finding in cleaned.findings if finding["label"] == "banana")
    options = crawl.options | {"output": tmp_path, "workers": 1}
    mendata_ray.purify(crawl.source, **options)
    result = mendata_ray.purify(crawl.source, **options | {"overrides": {"review.reject": banana}})
    assert keys_with(result, "quarantined") == keys_with(cleaned, "quarantined") - crawl.false
    assert keys_with(result, "perturbed") == keys_with(cleaned, "perturbed")


@pytest.fixture
def small(tmp_path):
    data, captions = captioned_shapes(300, seed=1)
    return laid(tmp_path / "in", data.images, captions)


def test_clean_captions_give_no_evidence_and_older_settings_do_not_judge(team, small, tmp_path):
    result = mendata_ray.scan(small, output=tmp_path / "new", progress=False)
    assert (result.evidence, result.counts["flagged"], result.warnings) == (False, 0, [])
    assert "false captions" in str(result)
    old = {"format": 2, "extractor.name": "spectrum"}
    assert mendata_ray.scan(small, output=tmp_path / "old", config=old).evidence is None


def test_a_reference_of_pairs_confirms_a_mark_and_stays_as_it_is(team, tmp_path):
    (data, captions), (trusted, said) = (captioned_shapes(500, seed) for seed in (3, 5))
    images = data.images.clone()
    images[2:162:4] = (
        (images[2:162:4] + 14 * torch.sin(torch.arange(32) * 2.0)).clamp(0, 255).byte()
    )
    sets = laid(tmp_path / "in", images, captions), laid(tmp_path / "trusted", trusted.images, said)
    result = mendata_ray.scan(*sets, output=tmp_path / "out", progress=False)
    assert [(x["label"], x["verdict"]) for x in result.findings] == [("ring", "confirmed")]
    flagged = [x for x in result.samples().to_pylist() if x["fate"] == "flagged"]
    assert {x["role"] for x in flagged} == {"untrusted"}
    assert len({int(x["key"]) for x in flagged} ^ {*range(2, 162, 4)}) <= 4


def test_a_caption_field_that_nothing_has_is_refused(team, small, tmp_path):
    with pytest.raises(InputError, match=r"`alt`, which `data\.caption` names.*`txt`"):
        mendata_ray.scan(
            small, output=tmp_path / "o", config="quick", overrides={"data.caption": "alt"}
        )


def test_without_the_text_model_the_run_stops(team, small, tmp_path, monkeypatch):
    network = hub.folder_of(RESNET_18).parents[1]
    (tmp_path / network.name).symlink_to(network)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(InputError, match=r"(?s)mendata download.*data\.caption=none"):
        mendata_ray.scan(small, output=tmp_path / "o", progress=False)
    with pytest.raises(InputError, match="could not be downloaded"):
        mendata_ray.scan(small, output=tmp_path / "p", config={"captions.model": MINILM})


def test_an_aligned_model_is_compared_as_it_is(team, small, tmp_path):
    """Its weights are random, so it fits nothing, and the run does not claim that it could."""
    folder, words = tmp_path / "clip", hub.folder_of(MINILM, inputs=hub.TOKENIZER)
    config = transformers.CLIPConfig(
        text_config=TINY | {"vocab_size": 30522, "bos_token_id": 101, "eos_token_id": 102},
        vision_config=TINY,
        projection_dim=12,
    )
    torch.manual_seed(0)
    transformers.CLIPModel(config).save_pretrained(folder)
    processor = transformers.CLIPImageProcessor(size=32, crop_size=32)
    tokenizer = transformers.AutoTokenizer.from_pretrained(words)
    transformers.CLIPProcessor(processor, tokenizer).save_pretrained(folder)
    settings = {"captions.model": str(folder), "extractor.name": "spectrum+pixels"}
    result = mendata_ray.scan(small, output=tmp_path / "o", config=settings, progress=False)
    census = json.loads((tmp_path / "o/state/census.json").read_text())
    assert census["caption_form"] == [12, True]
    claims = np.concatenate([np.load(x)["claims"] for x in tmp_path.glob("o/state/**/claims-*")])
    assert claims["describes"].any()
    assert np.array_equal(claims["seen"].any(1), claims["describes"])
    assert (result.counts["flagged"], "wrong_labels" in result.manifest["reach"]) == (0, False)


def test_the_demo_removes_a_backdoor_that_works(team, tmp_path, capsys):
    assert cli.main(["demo", "--captions", "--output", str(tmp_path)]) == 0
    rows = re.findall(r"([\d.]+)% +([\d.]+)%", capsys.readouterr().out)
    floor, before, after = ([float(x) for x in row] for row in rows)
    assert after[1] < floor[1] + 5 < before[1] - 50
    assert after[0] > floor[0] - 5 > 60
