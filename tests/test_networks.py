"""Any network gives a content view: timm's, transformers', or the user's own."""

import json
import os
import shutil

import huggingface_hub
import pytest
import timm
import torch
import transformers
from helpers import keys_with, mendata
from safetensors.torch import load_file, save_file
from test_hub_files import blob_id
from test_stores import serving
from timm.models._hub import save_for_hf
from torch import nn

import mendata_ray
from mendata_ray import InputError, cli
from mendata_ray.config import load_config
from mendata_ray.method.views.extraction import extract
from mendata_ray.models import hub, pretrained, text
from mendata_ray.models.choice import anchored, chosen
from mendata_ray.models.pinned import MINILM, RESNET_18
from mendata_ray.storage.doorway import Storage
from mendata_ray.synthetic import CLASSES, shapes

IMAGES = shapes(4, 0, 64).images
TINY = {"hidden_size": 24, "num_hidden_layers": 4, "num_attention_heads": 2, "intermediate_size": 8}
TINY |= {"image_size": 32, "patch_size": 8}
LFS_POINTER = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'0' * 64}\nsize 88249960\n"


def of_transformers(folder, kind):
    torch.manual_seed(0)
    words = TINY | {"vocab_size": 9, "bos_token_id": 1, "eos_token_id": 2}
    model = {
        "dinov2": lambda: transformers.Dinov2Model(
            transformers.Dinov2Config(**TINY | {"patch_size": 14})
        ),
        "vit": lambda: transformers.ViTForImageClassification(transformers.ViTConfig(**TINY)),
        "mae": lambda: transformers.ViTMAEModel(transformers.ViTMAEConfig(**TINY)),
        "resnet": lambda: transformers.ResNetModel(
            transformers.ResNetConfig(hidden_sizes=[8] * 4, depths=[1] * 4)
        ),
        "clip": lambda: transformers.CLIPModel(
            transformers.CLIPConfig(text_config=words, vision_config=TINY)
        ),
    }[kind]().eval()
    model.save_pretrained(folder)
    inputs = {"image_mean": [0.5] * 3, "image_std": [0.25] * 3}
    (folder / "preprocessor_config.json").write_text(json.dumps(inputs))
    return model


def view_of(name, module=None, **settings):
    return chosen(load_config({"extractor.name": str(name)} | settings), module, Storage())


def check_is_content_view(view):
    sizes = [IMAGES, torch.zeros(1, 3, 200, 170, dtype=torch.uint8), IMAGES[:1, :, :9, :30]]
    features, layout = extract(view, sizes, torch.device("cpu")), view.layout
    assert features.shape == (6, layout.sketch.stop)
    assert features.isfinite().all()
    assert 0 < layout.networks[0].start < layout.looks["look"].stop < layout.networks[0].stop
    assert torch.allclose(extract(view, [IMAGES[2:3]], torch.device("cpu")), features[2], atol=1e-3)


@pytest.mark.parametrize("kind", ["dinov2", "vit", "resnet", "clip"])
def test_a_transformers_model_gives_its_own_output_and_a_content_view(tmp_path, kind):
    model = of_transformers(tmp_path, kind)
    body, inputs = getattr(model, "vision_model", model.base_model), IMAGES[..., :32, :32] / 255
    expected = body((inputs - 0.5) / 0.25).last_hidden_state
    assert torch.allclose(pretrained.load(str(tmp_path))(inputs), expected, atol=1e-4)
    check_is_content_view(view := view_of(tmp_path))
    assert len(view.taps) == 3
    assert str(view.state_dict()) == str(view_of(tmp_path).state_dict())  # nothing is made up


@pytest.mark.parametrize("key", ["attn_implementation", "_attn_implementation"])
def test_a_kernel_that_a_models_settings_name_is_not_fetched(tmp_path, key):
    of_transformers(tmp_path, "vit")
    path, inputs = tmp_path / "config.json", IMAGES[..., :32, :32] / 255
    expected = pretrained.load(str(tmp_path))(inputs)
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: "nobody/kernel"}))
    assert torch.equal(pretrained.load(str(tmp_path))(inputs), expected)


@pytest.mark.parametrize("name", ["test_resnet", "test_vit", "test_efficientnet", "test_convnext"])
def test_a_timm_model_gives_a_content_view(tmp_path, name):
    save_for_hf(timm.create_model(name, num_classes=7), tmp_path, safe_serialization=True)
    check_is_content_view(view_of(tmp_path))
    assert list(view_of(f"spectrum+{tmp_path}").layout.looks) == ["spectrum", "look"]
    assert view_of(tmp_path, **{"critic.kind": "neural"}).layout.networks == []


def spoil_tensors(folder, change):
    save_file(
        change(load_file(folder / "model.safetensors")),
        folder / "model.safetensors",
        {"format": "pt"},
    )


def spoil_description(folder, **changes):
    description = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(description | changes))


def with_code(folder):
    (folder / "own.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    spoil_description(
        folder, model_type="own", auto_map={"AutoModel": "own.M", "AutoConfig": "own.C"}
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (with_code, "own code is never run"),
        (lambda f: (f / "model.safetensors").rename(f / "pytorch_model.bin"), "pickles are never"),
        (
            lambda f: spoil_tensors(f, lambda t: dict(list(t.items())[1:])),
            r"1 tensor\(s\) are missing",
        ),
        (
            lambda f: spoil_tensors(f, lambda t: t | {"encoder.layer.9.bias": torch.ones(2)}),
            "are left over",
        ),
        (lambda f: (f / "preprocessor_config.json").unlink(), "preprocessor_config.json"),
        (
            lambda f: spoil_description(f, pretrained_cfg={}, architecture="hf-hub:a/b"),
            "no architecture",
        ),
        (shutil.rmtree, "is no folder"),
        (lambda f: os.truncate(f / "model.safetensors", 9000), "cut short or damaged"),
        (lambda f: (f / "model.safetensors").write_text(LFS_POINTER), "git lfs pull"),
        (
            lambda f: spoil_description(f, quantization_config={"quant_method": "bitsandbytes"}),
            "quantised",
        ),
    ],
)
def test_what_cannot_be_loaded_exactly_and_safely_is_refused(tmp_path, spoil, message):
    of_transformers(tmp_path, "dinov2")
    spoil(tmp_path)
    with pytest.raises(InputError, match=message):
        view_of(tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_model_whose_features_change_from_call_to_call_is_refused(tmp_path, preset):
    of_transformers(tmp_path, "mae")
    with pytest.raises(InputError, match="other features each time"):
        view_of(tmp_path, preset=preset, **{"extractor.size": 32})


@pytest.mark.parametrize("lost", ["model.safetensors", "preprocessor_config.json", "config.json"])
def test_a_cut_download_is_named_when_the_hub_is_out_of_reach(tmp_path, monkeypatch, lost):
    repository, commit = tmp_path / "models--some--model", "0" * 40
    of_transformers(repository / "snapshots" / commit, "dinov2")
    (repository / "snapshots" / commit / lost).unlink()
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(InputError, match=rf"lacks \S*{lost[-14:]}.*mendata download"):
        view_of(f"hf://some/model@{commit}")


def sentence_model(folder, declared, modules=("Transformer", "Pooling")):
    """A tiny one, whose tokenizer's own class would need a package that we do not install."""
    torch.manual_seed(0)
    model = transformers.BertModel(transformers.BertConfig(**TINY)).eval()
    model.save_pretrained(folder)
    shutil.copy(hub.folder_of(MINILM, inputs=hub.TOKENIZER) / hub.TOKENIZER, folder)
    tokenizer = {"tokenizer_class": "SiglipTokenizer", "pad_token": "[PAD]"}
    (folder / "tokenizer_config.json").write_text(json.dumps(tokenizer))
    listed = [{"type": f"sentence_transformers.models.{x}", "path": f"1_{x}"} for x in modules]
    (folder / "modules.json").write_text(json.dumps(listed))
    (folder / "1_Pooling").mkdir()
    (folder / "1_Pooling/config.json").write_text(json.dumps(declared | {"include_prompt": True}))
    return model


@pytest.mark.parametrize(
    ("declared", "pooled"),
    [
        ({"pooling_mode_mean_tokens": True}, lambda tokens: tokens.mean(0)),
        ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}, lambda x: x[0]),
        ({"pooling_mode_max_tokens": True}, lambda tokens: tokens.amax(0)),
        ({"pooling_mode": "lasttoken"}, lambda tokens: tokens[-1]),
    ],
)
def test_a_sentence_model_is_pooled_as_it_declares(tmp_path, declared, pooled):
    body, ours = sentence_model(tmp_path, declared), text.load(str(tmp_path))
    alone = body(torch.tensor([ours.tokenizer("a dog")["input_ids"]])).last_hidden_state[0]
    padded = ours(["a dog", "two women walk along a beach"])[0]
    assert torch.allclose(padded, nn.functional.normalize(pooled(alone), dim=0), atol=1e-5)


@pytest.mark.parametrize(
    ("flag", "more", "message"),
    [("weightedmean_tokens", [], "pools by `weightedmean"), ("cls_token", ["Dense"], "`Dense`")],
)
def test_a_sentence_model_that_we_would_misread_is_refused(tmp_path, flag, more, message):
    sentence_model(tmp_path, {f"pooling_mode_{flag}": True}, ["Transformer", "Pooling", *more])
    with pytest.raises(InputError, match=message):
        text.load(str(tmp_path))


def test_a_folder_is_named_in_full_for_the_trials_of_a_search(tmp_path, monkeypatch):
    (tmp_path / "net").mkdir()
    monkeypatch.chdir(tmp_path)
    for name, full in (("spectrum+./net", f"spectrum+{tmp_path}/net"), ("resnet18", "resnet18")):
        assert anchored(load_config({"extractor.name": name})) == full


def test_a_module_of_one_size_is_tried_until_it_fits():
    def flat(side):
        return nn.Sequential(
            nn.Conv2d(3, 4, 8, 8), nn.ReLU(), nn.Flatten(), nn.Linear(side**2 // 16, 5)
        )

    assert view_of("patches", flat(64)).layout.networks == [slice(520, 533)]
    with pytest.raises(InputError, match=r"does not take images.*extractor\.size"):
        view_of("patches", flat(48))


def test_a_module_of_the_paper_stays_a_plain_extractor():
    module = nn.Conv2d(3, 4, 3)
    for settings in ({"preset": "paper"}, {"preset": "quick"}):
        assert chosen(load_config(settings), module, Storage()) is module


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Real weights in timm's layout, which the product knows nothing special of."""
    model = timm.create_model("resnet18")
    model.load_state_dict(hub.read_model(RESNET_18).state)
    save_for_hf(model, folder := tmp_path_factory.mktemp("model"), safe_serialization=True)
    return folder


@pytest.mark.parametrize("route", ["folder", "module"])
def test_it_relabels_a_poisoned_set(request, attacked, trained, tmp_path, route):
    request.getfixturevalue("ray" if route == "folder" else "team")
    options = {"overrides": {"extractor.size": 64}}
    if route == "folder":
        options["overrides"]["extractor.name"] = f"spectrum+{trained}"
    else:
        options["extractor"] = nn.Sequential(nn.Identity(), pretrained.load(str(trained)).eval())
    result = mendata_ray.purify(**attacked.options, **options, output=tmp_path, workers=1)
    assert len(keys_with(result, "relabelled") & attacked.lying) >= 90
    rows = (row for row in result.samples().to_pylist() if row["fate"] == "relabelled")
    wrong = [row for row in rows if row["new_label"] != CLASSES[attacked.true[int(row["key"][1:])]]]
    assert len(wrong) <= 10


def test_download_fills_a_folder_from_which_a_run_needs_no_network(tmp_path, monkeypatch, capsys):
    of_transformers(tmp_path / "published", "dinov2")
    (tmp_path / "published/modeling.py").write_text("raise SystemExit")
    files, commit = {p.name: p.read_bytes() for p in (tmp_path / "published").iterdir()}, "a" * 40

    def answer(request):
        name = request.path.partition("?")[0].rpartition("/")[2]
        if "/resolve/" in request.path:
            return 200, {"ETag": f'"{blob_id(files[name])}"', "X-Repo-Commit": commit}, files[name]
        if "/tree/" in request.path:
            tree = [
                {"type": "file", "path": n, "size": len(x), "oid": blob_id(x)}
                for n, x in files.items()
            ]
            return 200, {}, json.dumps(tree).encode()
        about = {"id": "me/net", "sha": commit, "siblings": [{"rfilename": n} for n in files]}
        return 200, {}, json.dumps(about).encode()

    words = ["download", "--to", str(tmp_path / "carried"), "extractor.name=hf://me/net"]
    words.append("data.caption=none")
    assert cli.main(words) == 2
    assert "could not be downloaded" in capsys.readouterr().err
    with serving(answer) as endpoint:
        online = os.environ | {"HF_ENDPOINT": endpoint, "HF_HUB_OFFLINE": "0"}
        assert "Run with HF_HUB_CACHE=" in mendata(*words, env=online).stdout
    (snapshot,) = tmp_path.glob("carried/*/snapshots/*")
    assert {path.name for path in snapshot.iterdir()} == files.keys() - {"modeling.py"}
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "carried"))
    check_is_content_view(view_of("hf://me/net"))
    assert cli.main(["download", "--config", "quick"]) == 0
    assert "need nothing" in capsys.readouterr().out
