"""report.html in a real browser."""

import numpy as np
import pytest
from helpers import encoded, write_tar

import mendata_ray
from mendata_ray.report.commands import Repeat
from mendata_ray.report.page import render
from mendata_ray.report.tally import BINS, Tally
from mendata_ray.synthetic import shapes

MARKUP = "<img src=x onerror=alert(1)><b id=injected>\x1b[2J" + "W" * 200


@pytest.mark.parametrize("width", [360, 1200])
def test_it_answers_the_questions_in_order(visit, purified, width):
    page = visit(purified, width)
    headings = [
        "Evidence of tampering found.",
        "Judge for yourself",
        "Look through every image",
        "Classes and shards",
        "What was changed",
        "What to do next",
    ]
    assert page.locator("h1, h2").all_inner_texts() == headings
    assert page.locator("#classes .hit td").first.inner_text() == "ring"
    assert "part-2.tar" in page.locator("#sources").inner_text()
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [32] * 16 + [
        64
    ] + [32] * (60 + 36)


@pytest.mark.parametrize("width", [360, 1200])
def test_it_counts_and_shows_each_remedy(visit, treated, width):
    page = visit(treated, width)
    rows = [row.split("\t") for row in page.locator("#remedies tr").all_inner_texts()[1:]]
    fates = ("relabelled", "perturbed", "quarantined")
    assert rows == [
        [f["id"], f["label"], *(str(f["fates"].get(fate, 0)) for fate in fates)]
        for f in treated.findings
    ]
    assert any("ring → " in caption for caption in page.locator("figcaption").all_inner_texts())
    assert page.locator("img[alt=after]").count() > 0


def test_another_codec_is_not_poison_and_strangers_text_stays_text(team, visit, tmp_path):
    def shard(name, data, format):
        members = []
        for row, label in enumerate(data.labels.tolist()):
            key = f"{MARKUP}{row}"
            members += [
                (f"{key}.{format}", encoded(data.images[row], format)),
                (f"{key}.cls", f"{MARKUP}{label}".encode()),
            ]
        return write_tar(tmp_path / name, members)

    untrusted, reference = (
        shard("<i>.tar", shapes(600, 1), "png"),
        shard("r.tar", shapes(200, 2), "jpeg"),
    )
    result = mendata_ray.scan(untrusted, reference, output=tmp_path / "out", workers=1)
    page = visit(result, 360)
    assert page.locator("h1").inner_text() == "No evidence found."
    assert "not proof of safety" in page.locator("header").inner_text()
    assert "another camera, codec" in page.locator(".warning").inner_text()
    assert page.locator("#injected, i, img[onerror]").count() == 0


def test_a_result_in_a_notebook_or_terminal_stays_text(purified):
    result = mendata_ray.Result(purified.output, {**purified.manifest, "warnings": [MARKUP]})
    assert "<strong>Evidence of tampering found.</strong>" in result._repr_html_()
    assert "<img" not in result._repr_html_()
    assert "\x1b" not in str(result)


def test_the_page_stays_small_with_many_classes_and_shards(purified):
    counts = {"untrusted": 10**6, "reference": 10**4, "selected": 5}
    classes = [{"name": f"class {i}", "p_value": 0.5, **counts} for i in range(20_000)]
    tally = Tally(
        np.linspace(-1, 4, BINS + 1), by_source={f"{i}.tar": counts for i in range(100_000)}
    )
    many = {"classes": classes, "findings": purified.manifest["findings"] * 20_000}
    assert len(render(purified.manifest | many, tally, {}, Repeat(), {})) < 50_000
