"""The package's folders import one way."""

import re

from helpers import ROOT

ORDER = [
    *("storage", "images", "sets.samples", "sets.formats", "sets.tables", "sets.annotations"),
    *("sets.containers", "sets.writers", "sets.inputs", "classifiers"),
    *("method.views", "method.samples", "method.claims", "method.search", "method.evidence"),
    *("method.remedies", "method.paper", "method.critics", "models", "output", "report"),
    *("engine.cluster", "engine.actors", "engine.phases", "evaluation", "proof", "tuning"),
]


def test_each_imports_only_those_before_it():
    wrong = [
        f"{path.relative_to(ROOT)} imports {later}"
        for place, folder in enumerate(ORDER)
        for path in (ROOT / "mendata_ray" / folder.replace(".", "/")).rglob("*.py")
        for later in ORDER[place + 1 :]
        if re.search(rf"(from|import) mendata_ray\.{later}\b", path.read_text())
    ]
    assert wrong == []
