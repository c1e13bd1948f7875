"""The guide's commands run as they are printed, and do what it says."""

import re
import shlex

from deliveries import deliver, treated
from helpers import ROOT

from mendata_ray import Result, cli
from mendata_ray.synthetic import shapes


def test_one_user_through_two_deliveries(team, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    first = deliver(tmp_path / "week1", shapes(800, seed=1), 60)
    second = deliver(tmp_path / "week2", shapes(300, seed=2), 3)
    (tmp_path / "review.csv").write_text(f"path,decision\n{min(first)},keep\n")
    names, guide = {}, (ROOT / "docs/guide.md").read_text()
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", guide, re.M | re.S):
        if language == "sh":
            assert cli.main(shlex.split(block)[1:]) == 0
        else:
            exec(block, names)
    assert names["images"].shape == (64, 3, 32, 32)
    assert treated(Result.load("clean1")) == first - {min(first)}
    assert treated(Result.load("clean2")) == second
    said = capsys.readouterr().out
    assert "So they work as a backdoor." in said
    assert re.search(r"^K1.*", guide, re.M)[0] in said
