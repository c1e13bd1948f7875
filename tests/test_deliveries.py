"""Suppliers, the memory of earlier runs, and a person's decisions about single images."""

import csv
import datetime
import shutil
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from deliveries import deliver, treated
from helpers import encoded, read_members, write_tar
from layouts import files, lay, read, table
from local_team import in_process

import mendata_ray
from mendata_ray import InputError, Result
from mendata_ray.engine.phases import deliveries
from mendata_ray.synthetic import CLASSES, shapes

pytestmark = pytest.mark.usefixtures("team")
SETTINGS = {"data.supplier": "studio", "data.key": "id"}
FEW = shapes(24, seed=9)


def purify(source, output, previous=None, **review):
    options = {"overrides": SETTINGS | {"review": review}, "workers": 2, "progress": False}
    return mendata_ray.purify(source, output=output, previous=previous, **options)


def by_path(result):
    return {row["path"]: row for row in result.samples().to_pylist()}


@pytest.fixture(scope="module")
@in_process()
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    poisons = deliver(folder / "in", shapes(800, seed=1), 60)
    return SimpleNamespace(
        source=folder / "in", poisons=poisons, result=purify(folder / "in", folder / "out")
    )


@pytest.fixture
def review(first, tmp_path):
    """Reviews a copy of the first run."""
    output = shutil.copytree(first.result.output, tmp_path / "reviewed")

    def apply(file=None, **more):
        if file is not None:
            (more.setdefault("file", tmp_path / "review.csv")).write_bytes(file)
        return purify(first.source, output, **more)

    return apply


def test_a_finding_names_its_supplier_and_every_row_joins_to_the_users_table(first):
    (finding,) = first.result.findings
    assert treated(first.result) == first.poisons
    assert [(x["name"], x["images"]) for x in finding["suppliers"]] == [("crux", 60)]
    assert "All 60 came from crux, which sent 3" in str(first.result)
    own = list(csv.DictReader((first.source / "labels.csv").read_text().splitlines()))
    rows = first.result.samples().to_pylist()
    assert [(x["path"], x["supplier"], x["key"]) for x in rows] == [
        (x["file"], x["studio"], x["id"]) for x in own
    ]


def quick_scan(source, output, **settings):
    result = mendata_ray.scan(source, output=output, config={"preset": "quick"} | settings)
    return {(row["supplier"], row["label"]) for row in result.samples().to_pylist()}


def test_a_supplier_may_be_a_folder_an_archive_or_a_host_and_is_never_a_class(tmp_path):
    pairs = [(["acme", "bolt"][n // 12], CLASSES[x]) for n, x in enumerate(FEW.labels)]
    rows = [(n, *pair, encoded(FEW.images[n])) for n, pair in enumerate(pairs)]
    folders = lay(tmp_path / "a", {f"{s}/{c}/{n}.png": image for n, s, c, image in rows})
    assert quick_scan(folders, tmp_path / "1", **{"data.supplier": "folder.1"}) == set(pairs)
    bare = lay(tmp_path / "b", {f"{s}/{n}.png": image for n, s, _, image in rows})
    unlabelled = {("acme", None), ("bolt", None)}
    assert quick_scan(bare, tmp_path / "2", **{"data.supplier": "folder"}) == unlabelled
    tars = [
        write_tar(tmp_path / f"{x}.tar", [(f"{n}.png", i) for n, s, _, i in rows if s == x])
        for x in ("acme", "bolt")
    ]
    assert quick_scan(tars, tmp_path / "3", **{"data.supplier": "source"}) == unlabelled
    crawl = [
        member
        for n, s, _, image in rows
        for member in (
            (f"{n}.png", image),
            (f"{n}.json", b'{"url": "https://%s/a?b"}' % s.encode()),
        )
    ]
    crawl = write_tar(tmp_path / "crawl.tar", crawl)
    assert quick_scan(crawl, tmp_path / "4", **{"data.supplier": "json.url"}) == unlabelled
    with pytest.raises(InputError, match=r"No sample has a value in `maker`.*`json\.url`"):
        quick_scan(crawl, tmp_path / "5", **{"data.supplier": "maker"})
    tabled = lay(tmp_path / "c", files("{key}.jpg") | {"a.csv": table("{key}.jpg,{name}", "f,by")})
    assert set(read(tabled, supplier="by").labels.values()) == {""}


def test_data_from_memory_keeps_its_ids_and_typed_columns(tmp_path):
    rows = [
        {"__key__": f"own/{n}", "image": encoded(image), "label": int(FEW.labels[n])}
        | {"vendor": "acme", "price": n / 2, "day": datetime.date(2026, 1, n + 1)}
        for n, image in enumerate(FEW.images)
    ]
    settings = {"preset": "quick", "output.format": "parquet"}
    result = mendata_ray.purify(pa.Table.from_pylist(rows), output=tmp_path, config=settings)
    written = pq.read_table(tmp_path / "data").to_pylist()
    kept = ("vendor", "price", "day", "label")
    assert [[x["key"], *map(x.get, kept)] for x in written] == [
        [x["__key__"], *map(x.get, kept)] for x in rows
    ]
    assert set(result.samples()["supplier"].to_pylist()) == {"acme"}


def test_a_known_mark_needs_no_crowd_and_passes_along_a_chain(first, tmp_path):
    deliver(tmp_path / "2", shapes(100, seed=2), 0)
    second = purify(tmp_path / "2", tmp_path / "out-2", first.result)
    assert (second.findings, treated(second)) == ([], set())
    poisons = deliver(tmp_path / "3", shapes(200, seed=3), 1)
    shutil.rmtree(tmp_path / "out-2/state")
    third = purify(tmp_path / "3", tmp_path / "out-3", second.output)
    assert (third.evidence, treated(third), third.verify()) == (True, poisons, [])
    assert "K1, class ring: 1 image carries a mark that was found before, as F1 of out." in str(
        third
    )
    forgiven = purify(tmp_path / "3", tmp_path / "out-3", second.output, reject="K1")
    assert (treated(forgiven), forgiven.manifest["memory"]["groups"]) == (set(), [])


def test_a_mark_is_remembered_under_another_seed_and_preset(first, tmp_path):
    poisons = deliver(tmp_path / "in", shapes(200, seed=3), 2)
    settings = {"preset": "quick", "seed": 77}
    result = mendata_ray.scan(
        tmp_path / "in", output=tmp_path / "out", config=settings, previous=first.result
    )
    assert (treated(result), result.manifest["images_reused"]) == (poisons, 0)


def test_features_are_reused_by_content_and_give_the_same_run(first, tmp_path):
    grown = shutil.copytree(first.source, tmp_path / "in")
    deliver(grown, shapes(80, seed=4), 0, prefix="added")
    result = purify(grown, tmp_path / "out", first.result)
    assert result.manifest["images_reused"] == 800
    seed = {"seed": first.result.manifest["config"]["seed"]}
    afresh = mendata_ray.purify(grown, output=tmp_path / "afresh", overrides=SETTINGS | seed)
    assert read_members(*result.shards) == read_members(*afresh.shards)


def test_old_images_that_are_not_searched_again_keep_their_fates(first, tmp_path, monkeypatch):
    monkeypatch.setattr(deliveries, "FEWEST_OLD", 50)
    grown = shutil.copytree(first.source, tmp_path / "in")
    new = deliver(grown, shapes(80, seed=4), 2, prefix="added")
    result = purify(grown, tmp_path / "out", first.result)
    assert result.manifest["memory"]["unsearched"] == 80
    assert treated(result) == first.poisons | new
    before, now = by_path(first.result), by_path(result)
    assert all(now[path]["new_label"] == before[path]["new_label"] for path in first.poisons)


def test_a_persons_decisions_carry_over_by_content(first, review, tmp_path):
    kept, honest = min(first.poisons), min(by_path(first.result).keys() - first.poisons)
    reviewed = review(
        f"path,decision\n{kept},keep\n{honest},drop\n".encode(), drop_suppliers="bolt"
    )
    rows = by_path(reviewed)
    sent = {path for path, row in rows.items() if row["supplier"] == "bolt"}
    assert treated(reviewed) == first.poisons - {kept} | {honest} | sent
    renamed = {f"x{p.name}": p.read_bytes() for p in first.source.glob("*.png")}
    labels = (first.source / "labels.csv").read_bytes().replace(b"\nimg", b"\nximg")
    later = purify(
        lay(tmp_path / "in", renamed | {"labels.csv": labels}), tmp_path / "out", reviewed
    )
    assert treated(later) == {f"x{path}" for path in treated(reviewed)}
    assert treated(review(keep_suppliers="bolt")) == first.poisons - {kept} | {honest}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("path,decision\n{0},keep\n{1},Disc\n{2},\n", "utf-8"),
        (
            "My review;;\r\n\r\nPath;Decision;Why\r\n{0} ;KEEP;fine\r\n;;\r\n./{1};disc;\r\n",
            "utf-8-sig",
        ),
        ('decision\tpath\n"keep"\t"{0}"\ndisc\t{1}\n', "utf-16"),
        ("{0},keep\n{1},class:disc", "cp1252"),
    ],
)
def test_a_review_file_may_come_from_a_spreadsheet(first, review, text, encoding):
    before = by_path(first.result)
    paths = [path for path in sorted(first.poisons) if before[path]["new_label"] != "disc"][:3]
    now = by_path(review(text.format(*paths).encode(encoding)))
    changed = {x: (own["fate"], own["new_label"]) for x, own in now.items() if own != before[x]}
    assert changed == {paths[0]: ("unchanged", None), paths[1]: ("relabelled", "disc")}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"file": b"path,decision\nimg00001.png,keep\nnone.png,drop"}, "line 3: `none.png` is the"),
        ({"file": b"path,decision\nimg00001.png,keep\nimg00002.png,cat"}, "decision `cat`.*`disc`"),
        ({"file": b"path,decision\nimg00001.png,keep\nimg00001.png,drop"}, "another decision"),
        ({"file": b"name,verdict\nimg00001.png,keep"}, "`path` and `decision`"),
        ({"drop_suppliers": "Crux"}, "no sample came from `Crux`"),
    ],
)
def test_a_review_that_names_nothing_is_refused_whole(first, review, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        review(**settings)
    assert Result.load(tmp_path / "reviewed").manifest == first.result.manifest
    assert Result.load(tmp_path / "reviewed").verify() == []


def test_single_images_are_overruled_by_mouse_and_keyboard(first, review, visit, tmp_path):
    page, before = visit(first.result), by_path(first.result)
    assert page.locator("#suppliers .hit td").first.inner_text() == "crux"
    cards = page.locator(".card")
    paths = cards.locator(".path").all_inner_texts()
    assert set(paths) == first.poisons
    assert [before[path]["score"] for path in paths] == sorted(before[x]["score"] for x in paths)
    cards.nth(0).get_by_text("Keep").click()
    cards.nth(1).get_by_text("Drop").click()
    cards.nth(2).locator("img").click()
    for key in ("k", "d", "k", "ArrowLeft", "u", "ArrowRight", "r"):
        page.keyboard.press(key)
    page.keyboard.type("cross\n")
    page.reload()
    with page.expect_download() as download:
        page.locator("#save").click()
    now = by_path(review(download.value.path().read_bytes()))
    decided = {x: (own["fate"], own["new_label"]) for x, own in now.items() if own != before[x]}
    kept, dropped = ("unchanged", None), ("quarantined", None)
    expected = {0: kept, 1: dropped, 2: kept, 3: dropped, 5: ("relabelled", "cross")}
    assert decided == {paths[at]: fate for at, fate in expected.items()}
    written = {x["__key__"]: x for x in Result.load(tmp_path / "reviewed").dataset()}
    labels = [written.get(before[x]["key"].replace(".", "%2E"), {}).get("cls") for x in paths[:6]]
    assert labels[:4] + labels[5:] == [b"2", None, b"2", None, b"0"]
    page.locator("#by-fate").select_option(index=1)
    fate = page.locator("#by-fate").input_value()
    assert all(fate in text for text in cards.all_inner_texts())


def test_the_report_does_not_give_the_seed_away(tmp_path, random_seeds, first):
    deliver(tmp_path / "in", shapes(800, seed=1), 60)
    result = mendata_ray.scan(tmp_path / "in", output=tmp_path / "1", config="quick")
    later = mendata_ray.scan(
        tmp_path / "in", output=tmp_path / "2", config="quick", previous=result
    )
    seed = result.manifest["config"]["seed"]
    assert later.manifest["config"]["seed"] == seed
    assert str(seed) not in f"{later} {(tmp_path / '2/report.html').read_text()}"


def test_a_previous_run_must_be_finished(first, tmp_path):
    with pytest.raises(InputError, match="holds no finished run"):
        purify(first.source, tmp_path / "out", tmp_path / "absent")


def test_one_suppliers_camera_is_no_evidence(tmp_path):
    data, names = shapes(900, seed=5), ["acme", "bolt", "crux"] * 300
    grain = 10 * torch.randn(300, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    data = data.replacing(torch.arange(0, 900, 3), data.images[::3] + grain)
    columns = {"image": data.images, "label": data.labels, "vendor": names}
    result = mendata_ray.purify(columns, output=tmp_path, progress=False)
    assert (result.evidence, treated(result)) == (False, set())
