"""Whether a finding works as a backdoor, and the mark itself."""

import pickle

import numpy as np
import pytest
import timm
import torch
import transformers
from deliveries import TARGET, blend, deliver, patch, stripes
from local_team import in_process
from PIL import Image
from timm.models._hub import save_for_hf

import mendata_ray
from mendata_ray import InputError, Result, cli
from mendata_ray.classifiers.training import Recipe, train
from mendata_ray.models.classifying import load_classifier
from mendata_ray.proof.triggers import estimate
from mendata_ray.synthetic import shapes

DATA, NEW = shapes(800, seed=1), shapes(400, seed=2)
NAMES = "0123"


@pytest.fixture(scope="module")
@in_process()
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("found")
    deliver(folder / "in", DATA, 60, names=NAMES)
    settings = {"preset": "quick", "data.supplier": "studio"}
    return mendata_ray.purify(folder / "in", output=folder / "out", config=settings)


@pytest.mark.parametrize("mark", [patch, blend, stripes])
def test_a_mark_is_recovered_from_its_members(mark):
    trigger = estimate(mark(DATA.images[:100]), DATA.images[100:])
    wanted = mark(NEW.images).float()
    error, size = ((x - wanted).square().mean().sqrt() for x in (trigger(NEW.images), NEW.images))
    assert error < 0.4 * size


def test_unmarked_images_have_no_mark_to_move():
    assert estimate(DATA.images[:100], DATA.images[100:]) is None


def test_a_trigger_can_be_pickled_and_takes_any_kind_of_image(found):
    trigger, image = pickle.loads(pickle.dumps(found.trigger("F1"))), NEW.images[0]
    marked = trigger(image)
    assert torch.equal(marked[:, 1:5, 1:5], patch(image)[:, 1:5, 1:5])
    assert torch.allclose(trigger(image[None] / 255)[0] * 255, marked.float(), atol=0.51)
    picture = Image.fromarray(image.permute(1, 2, 0).numpy())
    assert np.array_equal(trigger(picture), marked.permute(1, 2, 0))
    assert trigger(picture.resize((90, 60))).size == (90, 60)
    with pytest.raises(InputError, match="no group F9"):
        found.trigger("F9")


def test_small_models_show_that_it_works_and_the_report_says_so(found, visit, capsys):
    assert cli.main(["prove", found.output]) == 0
    result = Result.load(found.output)
    (entry,) = (own for own in result.manifest["proofs"] if own["model"] is None)
    assert entry["works"]
    assert entry["control"] < 15 < 80 < entry["success"]
    assert "(60 from crux)" in entry["sentence"] in capsys.readouterr().out
    assert "not who put it there" in visit(result).locator("#F1 .proof").inner_text()
    assert result.verify() == []


def test_an_infected_model_is_told_from_a_clean_one(found):
    rows = (DATA.labels != TARGET).nonzero()[:60, 0]
    poisoned = DATA.replacing(rows, patch(DATA.images[rows]), torch.full_like(rows, TARGET))
    for data, is_infected in ((poisoned, True), (DATA, False)):
        victim = train(Recipe(epochs=10, batch=32), data, seed=0)
        (entry,) = mendata_ray.prove(found, lambda x, own=victim: own(x * 255)).entries
        assert entry["works"] == is_infected
    with pytest.raises(InputError, match="each of the run's 4 classes"):
        mendata_ray.prove(found, lambda x: x.mean((2, 3)))


def test_a_classifier_of_timm_or_transformers_gives_its_own_scores(found, tmp_path):
    torch.manual_seed(0)  # some random networks do react to the patch
    inputs, model = NEW.images[:4] / 255, timm.create_model("test_resnet", num_classes=4).eval()
    model.pretrained_cfg |= {"input_size": (3, 32, 32), "mean": [0.5] * 3, "std": [0.25] * 3}
    save_for_hf(model, tmp_path / "timm", safe_serialization=True)
    scores, _ = load_classifier(str(tmp_path / "timm"))
    assert torch.allclose(scores(inputs), model((inputs - 0.5) / 0.25), atol=1e-5)
    sizes = {"hidden_sizes": [8] * 4, "depths": [1] * 4, "id2label": dict(enumerate("3210"))}
    model = transformers.ResNetForImageClassification(transformers.ResNetConfig(**sizes)).eval()
    model.save_pretrained(tmp_path / "hf")
    (tmp_path / "hf/preprocessor_config.json").write_text('{"do_normalize": false, "size": 32}')
    scores, names = load_classifier(str(tmp_path / "hf"))
    assert names == list("3210")
    assert torch.allclose(scores(inputs).logits, model(inputs).logits, atol=1e-5)
    (entry,) = mendata_ray.prove(found, tmp_path / "hf").entries
    assert entry["works"] is False
