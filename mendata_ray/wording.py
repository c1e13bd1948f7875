"""A manifest in plain sentences, for the terminal and the report alike."""

from mendata_ray.manifest import FindingEntry, Manifest
from mendata_ray.method.records import MISFITS

_ATTACKS = {
    "mark_and_wrong_labels": "a clear mark under wrong labels",
    "wrong_labels": "wrong labels alone",
    "clear_mark": "clear noise, stripes or a blend under true labels",
    "faint_mark": "a faint or natural-looking mark under true labels",
}
_TERMS = {
    "word": {
        "a typical class": "a fairly rare word",
        "other classes": "pairs with other words",
        "wrong label": "false caption",
        "label": "caption",
    },
    "tag": {
        "a typical class": "a typical tag",
        "other classes": "images without the tag",
        "label": "tag",
    },
}
_DONE = {
    "relabelled": "relabelled",
    "perturbed": "retouched",
    "quarantined": "left out",
    "flagged": "flagged",
    "unchanged": "left alone",
}


def harmless(text: str) -> str:
    """Keys and labels come from strangers, and a terminal obeys control characters."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def suspicious(manifest: Manifest) -> list[FindingEntry]:
    """The groups that are short of evidence, and that nobody has judged yet."""
    waiting = (finding for finding in manifest["findings"] if "review" not in finding)
    return [finding for finding in waiting if finding["verdict"] in ("suspicious", "shortcut")]


def left_alone(manifest: Manifest) -> dict[str, list[FindingEntry]]:
    """Those groups, under the sentences that introduce them."""
    titles = {
        "suspicious": "Suspicious, but short of evidence, and so left alone:",
        "shortcut": "Probably honest, and left alone, but a model may learn these as shortcuts:",
    }
    groups = {x: [f for f in suspicious(manifest) if f["verdict"] == x] for x in titles}
    return {titles[verdict]: own for verdict, own in groups.items() if own}


def has_reference(manifest: Manifest) -> bool:
    """One that the user gave, or picks that the critic used as one."""
    given = any(source["role"] == "reference" for source in manifest["inputs"])
    return given or not is_tested(manifest)


def is_tested(manifest: Manifest) -> bool:
    return bool(manifest["config"]["critic"]["kind"] == "groups")


def headline(manifest: Manifest) -> str:
    if not is_tested(manifest):
        return "Not tested for tampering: this critic acts regardless."
    return {
        True: "Evidence of tampering found.",
        False: "No evidence found.",
        None: "Could not tell.",
    }[manifest["evidence"]]


def limits(manifest: Manifest) -> str | None:
    """Why the run could not tell, or else how small an attack it could have seen."""
    if manifest["evidence"] is None:
        return manifest.get("inconclusive") if is_tested(manifest) else None
    if not (fewest := manifest.get("reach")):
        return None
    seen = [f"{fewest[kind]:,} with {words}" for kind, words in _ATTACKS.items() if kind in fewest]
    unseen = [words for kind, words in _ATTACKS.items() if kind not in fewest]
    if "clear_mark" not in fewest:
        unseen[-2:] = ["any mark under true labels"]  # the clear and the faint, said once
    sizes = _listed(seen, "or").replace(" with ", " images with ", 1)
    sentence = f"This run would most likely see an attack on a typical class from about {sizes}."
    sentence += f" It could not see {_listed(unseen, 'or')}." if unseen else ""
    return _in_terms_of(
        {"captions": "word", "tags": "tag"}.get(manifest.get("claims", "")), sentence
    )


def _in_terms_of(claim: str | None, sentence: str) -> str:
    """A sentence of our own about classes, for words or tags."""
    for old, new in _TERMS.get(claim or "", {}).items():
        sentence = sentence.replace(old, new)
    return sentence


def _listed(parts: list[str], word: str) -> str:
    return f", {word} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def where(finding: FindingEntry) -> str:
    if finding["label"] is None:
        return "across the set"
    if "claim" in finding:
        return f"{finding['claim']} “{finding['label']}”"
    return f"class {finding['label']}" if finding["label"] else "images without a label"


def reason(finding: FindingEntry) -> str:
    """Why it stands out, in one sentence."""
    verdict = finding["verdict"]
    look = finding.get("look")
    images = f"{finding['untrusted']:,} images"
    if look == MISFITS:
        than = "the reference" if verdict == "confirmed" else "other classes"
        what = f"do not show what their label says, far more than in {than}"
    elif verdict == "confirmed":
        what = "share a look that the reference lacks"
    elif verdict == "contradicted":
        what = "share a look, and too many of them do not show what their label says"
    elif finding["enrichment"] >= 5:
        times = f"{finding['enrichment']:,.0f} times"
        what = f"share a look that is {times} as common here as in other classes"
    else:
        what = f"share a look that sets them {finding['separation']:.0f} deviations from the rest"
    what = _in_terms_of(finding.get("claim"), what)
    if verdict == "shortcut":
        return f"{images} {what}, as with one camera, variety or watermark."
    if verdict == "suspicious":
        return f"{images} {what.replace('far more', 'more')}, which honest images can do too."
    basis = "too striking to need a test"
    if (p_value := finding["p_value"]) is not None:
        basis = "p < 1e-12" if p_value < 1e-12 else f"p = {p_value:.1g}"
    return f"{images} {what} ({basis})."


def outcome(finding: FindingEntry) -> str:
    """What was done with it and its like."""
    fates = finding.get("fates", {})
    done = ", ".join(f"{fates[fate]:,} {words}" for fate, words in _DONE.items() if fate in fates)
    judged = f" It was {finding['review']} on review." if "review" in finding else ""
    return (f"With their like: {done}." if done else "") + judged


def describe(finding: FindingEntry) -> str:
    name = f"{finding['id']}, " if "id" in finding else ""
    return f"{name}{where(finding)}: {reason(finding)} {outcome(finding)}".strip()


def account(manifest: Manifest) -> str:
    n = manifest["counts"]
    fates = ("perturbed", "relabelled", "quarantined", "flagged", "skipped", "ignored")
    parts = [f"{n[fate]:,} {fate}" for fate in fates if n[fate]]
    if n["perturbed"]:
        parts[0] += f" (by {manifest['change_rms']:.1f} grey levels RMS)"
    parts.append(f"{n['unchanged']:,} unchanged")
    examined = f"{n['untrusted']:,} untrusted and {n['reference']:,} reference images"
    if not has_reference(manifest):
        examined = f"{n['untrusted'] + n['reference']:,} images"
    return f"Of {examined}: {', '.join(parts)}."
