"""What a run could not tell, and what else the user should know of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from mendata_ray.config import Config
from mendata_ray.engine.phases.census import Census
from mendata_ray.engine.plan import Job
from mendata_ray.manifest import FindingEntry
from mendata_ray.method.claims.vocabulary import SMALLEST_CLAIM
from mendata_ray.method.evidence.shift import SHIFTED
from mendata_ray.method.evidence.verdicts import SHARP
from mendata_ray.method.records import Round
from mendata_ray.sets.samples.sources import listed

COPIES = 0.1  # the share of near-duplicates that is worth a word: plain pictures give 0.05
NAMED = 5
RUINOUS = 0.75  # of `step.limit`: a mean change from which most steps were cut short
NO_MEANING = (
    "The labels say nothing of what the images show, as when parts or batches are taken for classes"
)


def why_inconclusive(job: Job, census: Census, first: Round) -> str | None:
    """The reason and the cure, if no test had the power to find anything."""
    if not job.critic.gives_verdict:
        return "The paper's method gives no verdict. To test for tampering, use the default preset."
    if first.claims != "classes":
        what = "words of the captions" if first.claims == "captions" else "tags"
        return (
            None
            if first.reach
            else f"The {what} are too rare to compare. Scan more images at once."
        )
    if first.reach:
        return None
    sizes, unlabelled = census.counts.sum(0), census.classes.unlabelled
    if unlabelled is not None and 2 * sizes[unlabelled] > sizes.sum():
        lack = "Most images have no label"
        cure = "Give labels (see `data.label`)"
    elif np.count_nonzero(sizes) < 2:
        lack, cure = "There is only one class", "Scan it together with the other classes"
    elif np.count_nonzero(sizes >= SMALLEST_CLAIM) < 2 or np.median(sizes) < 2 * SMALLEST_CLAIM:
        lack, cure = "The classes are too small to compare", "Scan more images at once"
    elif first.meaningless_labels:
        lack, cure = NO_MEANING, "Say where the classes are with `data.label`"
    else:
        lack = "The labels cannot be checked against the images"
        cure = "Use the default preset, check the labels, scan more images at once"
    if not job.trusted:
        return f"{lack}, and there is no reference. {cure}, or give trusted images as --reference."
    fault = "came another way" if (first.shift or 0) > SHIFTED else "is too small"
    return (
        f"{lack}, and the reference {fault}. {cure}, or give a reference of a hundred or more "
        "images that came the same way as the rest."
    )


def warnings(
    job: Job,
    census: Census,
    first: Round,
    rounds: Sequence[Round],
    findings: Sequence[FindingEntry],
) -> Iterator[str]:
    last = [round for round in rounds if round.stop != "reviewed"][-1]
    if (first.shift or 0) > SHIFTED:
        yield (
            "The reference differs from the whole untrusted set, as with another camera, codec "
            "or size. That is not poison, but such a reference can confirm nothing, so the run "
            "went on as if there were none. Use trusted images that came the same way as the rest."
        )
    if first.searched is not None and first.searched < 1:
        yield (
            f"The search for marks took {first.searched:.0%} of the common words or tags: those "
            "whose images fit worst or look oddest. Under the others, a faint mark with true "
            "captions or tags can pass. A larger `critic.sample` takes more."
        )
    if census.tagged and first.claims == "classes":
        yield (
            "Images have several labels each, as tags or boxes. Those are kept as they are, but "
            "not checked against the images. The default preset checks them."
        )
    if first.meaningless_labels and (first.reach or any(f["acted"] for f in findings)):
        yield f"{NO_MEANING}. If there are classes, `data.label` says where."
    if spread := [f["untrusted"] for f in findings if f["verdict"] == "spread" and f["untrusted"]]:
        yield (
            f"About {max(spread):,} samples have a look of their own. It is spread over the "
            "classes and their labels are true, as with a second source, so it teaches no "
            "backdoor and they were left alone."
        )
    if (first.copies or 0) >= COPIES:
        yield (
            f"About {first.copies:.0%} of the images nearly repeat another, as "
            "copies and frames of a video do. They were counted once, and none was removed for it."
        )
    if first.groups is not None and first.claims == "classes":
        yield from _small_classes(census)
    yield from _poisoned_reference(findings)
    if last.stop == "limit" and last.flagged is not None:
        yield "The search stopped while it was still finding poison. Raise `rounds.limit`."


def about_steps(config: Config, rounds: Sequence[Round], change_rms: float) -> Iterator[str]:
    """The size of Mendata's step depends on the extractor's scale."""
    if config.step.kind != "gradient":
        return
    if change_rms > RUINOUS * config.step.limit:
        yield (
            f"The steps are too long for this extractor: they changed images by {change_rms:.0f} "
            "grey levels RMS, which is nearly all that `step.limit` allows. Lower `step.lr`."
        )
    first, last = rounds[0].distance, rounds[-1].distance
    if len(rounds) > 1 and first is not None and last is not None and last >= first:
        yield (
            f"The distance to the reference did not fall: it went from {first:.3g} to {last:.3g}. "
            "So nothing shows that poison was removed. Lower `step.lr`, read an earlier "
            "`extractor.layer`, or use the default preset."
        )


def _small_classes(census: Census) -> Iterator[str]:
    sizes = zip(census.classes.names, census.counts.sum(0), strict=True)
    if small := [name for name, size in sizes if name and 0 < size < SMALLEST_CLAIM]:
        yield (
            f"{len(small):,} class(es) have fewer than {SMALLEST_CLAIM} images: "
            f"{listed(small, NAMED)}. In so few, only a strong mark can be found. "
            "Look through them yourself."
        )


def _poisoned_reference(findings: Sequence[FindingEntry]) -> Iterator[str]:
    for finding in findings:
        where = (
            f"{finding.get('claim', 'class')} `{finding['label']}`"
            if finding["label"]
            else "the set"
        )
        if finding["acted"] and finding.get("tainted"):
            yield (
                f"The reference cannot be trusted: it holds about as much of {finding['id']}, in "
                f"{where}, as the rest does. Those reference images were treated too. Check where "
                "your reference came from."
            )
        elif finding["acted"] and finding["reference"] and finding["separation"] >= SHARP:
            yield (
                f"{finding['reference']:,} reference sample(s) of {where} look like the poison. "
                "They were left as they are. Look at the reference images whose `score` in "
                "samples.parquet is 1 or more."
            )
