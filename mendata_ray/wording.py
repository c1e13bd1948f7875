"""A manifest in plain sentences, for the terminal and the report alike."""

from mendata_ray.manifest import FindingEntry, Manifest, ProofEntry
from mendata_ray.method.records import MISFITS

_ATTACKS = {
    "mark_and_wrong_labels": "a clear mark under wrong labels",
    "wrong_labels": "wrong labels alone",
    "clear_mark": "clear noise, stripes or a blend under true labels",
    "faint_mark": "a faint or natural-looking mark under true labels",
}
_SHARED = {  # by the look in which a group stands out most
    "pixels": "carry the same pattern in the same place",
    "spectrum": "share an unusual fine texture or colouring",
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
DONE = {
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
        "suspicious": "These look suspicious, but were left alone for lack of evidence:",
        "shortcut": "These are probably honest and were left alone, but a model may rely on them:",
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
        return "Not tested for tampering: the paper's method gives no verdict."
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


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 or not share else f"{share:.1%}"


def _images(finding: FindingEntry) -> int:
    return sum(finding.get("fates", {}).values()) or finding["untrusted"]


def reason(finding: FindingEntry) -> str:
    """What was seen."""
    verdict, count = finding["verdict"], _images(finding)
    if verdict == "known":
        images = "1 image carries" if count == 1 else f"{count:,} images carry"
        return f"{images} a mark that was found before, as {finding['first_found']}."
    shared = _SHARED.get(finding.get("look", ""), "have an unusual look in common")
    if finding.get("look") == MISFITS:
        than = "the reference" if verdict == "confirmed" else "other classes"
        what = f"do not show what their label says, which is far more than in {than}"
    elif verdict == "confirmed":
        what = f"{shared}, which your reference images lack"
    elif verdict == "contradicted":
        what = f"{shared}, and many of them do not show what their label says"
    elif finding["enrichment"] >= 5:
        what = f"{shared}, which is rare in other classes"
    else:
        what = f"{shared}, which sets them far apart from the rest"
    what = _in_terms_of(finding.get("claim"), what)
    if verdict in ("shortcut", "suspicious"):
        doubt = "This may be harmless: one camera, variety or watermark can look like this."
        return f"{count:,} images {what.replace('far more', 'more')}. {doubt}"
    return f"{count:,} images {what}."


def senders(finding: FindingEntry) -> str:
    """Whose images they are, beside each one's share of the set."""
    shares, count = finding.get("suppliers", [])[:3], _images(finding)
    if not shares:
        return ""
    first, *others = (
        f"{x['images']:,} came from {x['name']}, which sent {percent(x['share_of_set'])} of the set"
        for x in shares
    )
    if shares[0]["images"] == count:
        return f"All {first}." if count > 1 else f"It{first[1:]}."
    return f"Of these, {'; '.join([first, *others])}."


def outcome(finding: FindingEntry) -> str:
    """What was done with them."""
    fates = {DONE[fate]: finding.get("fates", {}).get(fate, 0) for fate in DONE}
    done = [f"{n:,} {'was' if n == 1 else 'were'} {words}" for words, n in fates.items() if n]
    if len(done) == 1:
        done = [f"{'It' if _images(finding) == 1 else 'They'} {done[0].partition(' ')[2]}"]
    sentences = [f"{_listed(done, 'and')}."] if done else []
    if "review" in finding:
        sentences.append(f"The group was {finding['review']} on review.")
    return " ".join(sentences)


def describe(finding: FindingEntry) -> str:
    name = f"{finding['id']}, " if "id" in finding else ""
    sentences = filter(None, [reason(finding), senders(finding), outcome(finding)])
    return f"{name}{where(finding)}: {' '.join(sentences)}"


def account(manifest: Manifest) -> str:
    n = manifest["counts"]
    words = DONE | {"skipped": "skipped as unusable", "ignored": "ignored as no image"}
    parts = [f"{n[fate]:,} {words[fate]}" for fate in words if n[fate] and fate != "unchanged"]
    examined = f"{n['untrusted']:,} untrusted and {n['reference']:,} reference images"
    if not has_reference(manifest):
        examined = f"{n['untrusted'] + n['reference']:,} images"
    parts.append(f"{n['unchanged']:,} unchanged")
    sentences = [f"Of {examined}: {', '.join(parts)}."]
    if n["perturbed"]:
        size = f"{manifest['change_rms']:.1f} of 255 grey levels"
        sentences.append(f"A retouched image changed by about {size}.")
    causes = {
        "review": "as you decided on review",
        "supplier": "because you dropped their supplier",
        "earlier run": "as an earlier run decided",
    }
    decided = manifest.get("decided_by", {})
    if done := [f"{decided[key]:,} {words}" for key, words in causes.items() if key in decided]:
        sentences.append(f"That counts {_listed(done, 'and')}.")
    return " ".join(sentences)


def next_step(manifest: Manifest, output: str) -> str | None:
    if not manifest["evidence"]:
        return (
            "Look at the images in the report before you train." if suspicious(manifest) else None
        )
    step = "Look at these images in the report, where you can overrule any of them."
    if manifest["claims"] != "classes" or "memory" not in manifest:
        return step
    return f"{step} To see whether a mark would fool a model, run: mendata prove {output}"


def proof(finding: FindingEntry, entry: ProofEntry) -> str:
    """A few sentences that stand alone, so that they can be sent to a supplier."""
    if entry["probe"] is None:
        return "It could not be tested, since it has no mark that can be put on other images."
    label = f"“{finding['label']}”" if finding["label"] else "their wrong label"
    group = f"{_images(finding):,} image{'s' if _images(finding) > 1 else ''}"
    group += f" labelled {label}" if finding["label"] else ""
    if shares := finding.get("suppliers"):
        group += f" ({shares[0]['images']:,} from {shares[0]['name']})"
    success, control = f"{entry['success']:.0f}%", f"{entry['control']:.0f}%"
    probes = f"{entry['images']:,} pictures of other classes once we put the same mark on them"
    if entry["model"] is None:
        if entry["probe"] == "members":
            probes = f"{entry['images']:,} more of them that it had never seen"
        measured = (
            f"A small model that we trained with these {group} answered {label} for {success} of "
            f"{probes}. Trained without them, it did so for {control}."
        )
        works = "So they work as a backdoor."
        fails = "So they did not plant a backdoor in this model, though they might in a larger one."
    else:
        if entry["probe"] == "members":
            probes = f"{entry['images']:,} of those very images, which show something else"
        measured = (
            f"We tested {entry['model']} for the mark on {group}. It answered {label} for "
            f"{success} of {probes}, and for {control} of ordinary pictures of other classes."
        )
        works, fails = "So it has learnt this backdoor.", "So it shows no sign of this backdoor."
    limit = "That shows that the mark works, and not who put it there."
    return f"{measured} {works} {limit}" if entry["works"] else f"{measured} {fails}"
