import re

import pytest
from helpers import ROOT

from mendata_ray import InputError
from mendata_ray.config import Config, load_config
from mendata_ray.settings import keys_of, parse_overrides

TYPED = "# für mich\npreset: paper\ncritic:\n  lr: 1e-4\nstep:\n  # lr: 3\nselection.rho: .1\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_yaml_as_people_save_it(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_bytes(TYPED.replace("\n", newline).encode(encoding))
    config = load_config(tmp_path / "c.yaml")
    assert (config.critic.lr, config.selection.rho, config.step.beta) == (1e-4, 0.1, 2)


BOMB = "a: &a [x,x,x,x,x,x,x,x,x]\n" + "".join(
    f"{b}: &{b} [{','.join(['*' + a] * 9)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2", "line 2 repeats the key `seed`"),
        ("selection: {roh: 0.1}", "Did you mean `selection.rho`"),
        ("rho: 0.1", "Did you mean `selection.rho`"),
        ("selection: {rho: 5}", "`selection.rho` is 5"),
        ("step: {lr: .nan}", "`step.lr`"),
        ("preset: papr", "Did you mean `paper`"),
        ("format: 5", "`format` is 5"),
        ("- a", "key: value"),
        ("a: " + "[" * 5000, "nested more than 32"),
        ("a: &a [*a]", "aliases expand"),
        (BOMB, "aliases expand"),
        ("a: !!python/object/apply:os.getcwd []", "cannot be read as YAML"),
        ("# caf\udce9", "Save it as UTF-8"),
        ("#" * 2**21, "larger than 1 MiB"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_bad_files_are_refused_by_name(tmp_path, text, message):
    (tmp_path / "c.yaml").write_bytes(text.encode(errors="surrogateescape"))
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        load_config(tmp_path / "c.yaml")
    assert "c.yaml" in str(refusal.value)


def test_overrides_win_and_are_typed():
    config = load_config(
        "paper", parse_overrides(["step.lr=1e-3", "rounds.patience=null", "data.classes=[a, 7]"])
    )
    assert (config.step.lr, config.rounds.patience, config.data.classes) == (
        0.001,
        None,
        ["a", "7"],
    )


@pytest.mark.parametrize(
    ("config", "extractor", "action"),
    [
        (None, "auto", "auto"),
        ("quick", "spectrum", "auto"),
        ("paper", "resnet18", "perturb"),
        ({"format": 1, "action": "quarantine"}, "spectrum", "quarantine"),
        ({"critic.kind": "neural"}, "spectrum", "perturb"),
        ({"step.kind": "gradient"}, "spectrum", "perturb"),
    ],
)
def test_what_settings_that_are_left_out_mean(config, extractor, action):
    assert (load_config(config).extractor.name, load_config(config).action) == (extractor, action)


def test_credentials_are_never_shared():
    config = load_config({"storage.options.s3.secret": "hunter22"})
    assert config.storage.options == {"s3": {"secret": "hunter22"}}
    assert "hunter22" not in f"{config!r} {config.shareable()} {config.decisive()}"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name
)
def test_example_configs_load_and_change_something(path):
    assert load_config(path) != Config()


def test_every_key_is_documented():
    page, keys = (ROOT / "docs/configuration.md").read_text(), list(keys_of(Config))
    leaves = [key for key in keys if not any(other.startswith(f"{key}.") for other in keys)]
    assert [key for key in leaves if f"`{key}`" not in page] == []
