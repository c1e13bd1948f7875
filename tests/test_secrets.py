"""Nothing that a command writes or prints holds a secret that it was given."""

import fsspec
import pytest
from earlier import EXPERIMENT
from helpers import SECRET, encoded
from layouts import lay
from test_stores import serving

import mendata_ray
from mendata_ray import cli
from mendata_ray.synthetic import CLASSES, shapes

DATA = shapes(400, seed=0)
LABELS = "file,label\n" + "".join(f"{at}.png,{CLASSES[x]}\n" for at, x in enumerate(DATA.labels))


@pytest.fixture(scope="module")
def given(s3, tmp_path_factory):
    """Images in a store that has a secret key, and labels behind a password."""
    folder = tmp_path_factory.mktemp("images")
    lay(folder, {f"{at}.png": encoded(image) for at, image in enumerate(DATA.images)})
    fsspec.filesystem("s3", **s3).put(f"{folder}/", "bucket/secret-in", recursive=True)
    with serving(lambda _: (200, {}, LABELS.encode())) as base:
        url = f"{base.replace('//', f'//me:{SECRET}@')}/labels.csv"
        yield {"data.label": url, "storage.options.s3": s3}


def purify(source, output, settings):
    words = [f"storage.options.s3.{k}={v}" for k, v in settings["storage.options.s3"].items()]
    words += ["--config", "quick", f"data.label={settings['data.label']}", "output.format=edits"]
    assert cli.main(["purify", "--untrusted", source, "--output", output, *words]) == 0


def scan(source, output, settings):
    return mendata_ray.scan(source, output=output, config="quick", overrides=settings)


def evaluate(source, output, settings):
    defence = {"ours": {"use": "mendata", "config": "quick"}}
    config = EXPERIMENT | {"subset": {}, "attacks": ["badnets"], "defences": defence}
    return mendata_ray.evaluate(source, output=output, config=config, overrides=settings)


def tune(source, output, settings):
    canaries = {"plugins:Stripe": {"budget": 0.15}}
    space = {"trials": 1, "victim": {"epochs": 3, "batch": 16}, "canaries": canaries}
    return mendata_ray.tune(source, output=output, config="quick", overrides=settings, space=space)


@pytest.mark.parametrize("command", [purify, scan, evaluate, tune])
def test_no_output_holds_a_secret(ray, s3, given, capfd, command):
    output = f"s3://bucket/secret-{command.__name__}"
    result = command("s3://bucket/secret-in", output, given)
    store = fsspec.filesystem("s3", **s3, use_listings_cache=False)
    written = store.cat(store.find(output))
    assert len(written) > 3
    assert [name for name, data in written.items() if SECRET.encode() in data] == []
    assert SECRET not in f"{capfd.readouterr()} {result} {result!r}"


def test_nor_does_a_refusal(tmp_path):
    source = lay(tmp_path / "in", {"0.png": encoded(DATA.images[0])})
    settings = {"data.split": f"https://me:{SECRET}@example.invalid/a?token={SECRET}"}
    with pytest.raises(mendata_ray.InputError, match=r"example\.invalid") as refusal:
        scan(source, tmp_path / "out", settings)
    assert SECRET not in str(refusal.value)
