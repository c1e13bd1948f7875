"""The memory of a chain of runs: taking it up before the write, and handing it on after."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any, NamedTuple

from mendata_ray.engine.plan import Job
from mendata_ray.manifest import FindingEntry, Memory, RememberedGroup
from mendata_ray.method.evidence.known_marks import KnownMark
from mendata_ray.method.records import MISFITS
from mendata_ray.output import memory
from mendata_ray.output.memory import CLASS, DROP, KEEP, Decision, Example
from mendata_ray.report.tally import ORDINARY, Place, Row, Tally, place

MEMBERS = 128  # of a finding, and as many of its classmates
BUDGET = 2**26  # bytes of ordinary images. Of large ones fewer are kept, down to an eighth
Wanted = list[tuple[str | None, bool, Row]]  # as in an `Example`, with a row for its image


class Known(NamedTuple):
    """A mark that an earlier run found."""

    id: str  # in this run: K1, K2, …
    group: RememberedGroup
    test: KnownMark


def known_marks(job: Job) -> list[Known]:
    state = job.state()
    if not job.config.previous or (previous := memory.previous_in(state)) is None:
        return []
    stored = state.storage.read_arrays(state.url(memory.KNOWN))
    tests = map(KnownMark, stored["directions"], stored["bars"])
    groups = (previous["groups"][number] for number in stored["groups"])
    return [Known(f"K{n}", *own) for n, own in enumerate(zip(groups, tests, strict=True), 1)]


def dropped_suppliers(job: Job) -> list[str]:
    """Those that this run's review drops, and those that earlier ones did."""
    previous = memory.previous_in(job.state()) if job.config.previous else None
    earlier = previous["dropped_suppliers"] if previous else []
    review = job.config.review
    return sorted({*earlier, *review.drop_suppliers}.difference(review.keep_suppliers))


def examples(
    tally: Tally, image_bytes: float, fetch: Callable[[set[Place]], Mapping[Place, bytes]]
) -> list[Example]:
    """Of this run's own findings. `image_bytes` is the size of a usual image."""
    share = min(1.0, max(BUDGET / (ORDINARY * image_bytes), 1 / 8))
    most, wanted = int(MEMBERS * max(share, 1 / 4)), Wanted()
    for id, gallery in tally.galleries.items():
        members = [row for row in tally.members_of(id) if row["finding"]]
        if members and not id.startswith("K"):
            # The least certain quarter holds most of the honest images that it took.
            surest = members[len(members) // 4 :]
            wanted += [(id, True, row) for row in surest[:: -(-len(surest) // most)]]
            wanted += [(id, False, row) for row in gallery.classmates[:most]]
    if wanted:
        wanted += [(None, False, row) for row in tally.ordinary[: int(ORDINARY * share)]]
    files = fetch({place(row) for *_, row in wanted})
    return [Example(id, member, row["label"], files[place(row)]) for id, member, row in wanted]


def handed_on(
    job: Job,
    tally: Tally,
    own: Sequence[Example],
    findings: Sequence[FindingEntry],
    unsearched: int,
) -> tuple[Memory, dict[str, bytes]]:
    """The manifest's entry, and the files."""
    state, has_past = job.state(), bool(job.config.previous)
    known = [x for x in known_marks(job) if x.id not in job.config.review.reject]
    ids = {mark.group["id"]: mark.id for mark in known}
    earlier = memory.earlier_examples(state) if known else []
    kept = [x._replace(group=ids[x.group]) for x in earlier if x.group in ids]
    groups: list[RememberedGroup] = [{**mark.group, "id": mark.id} for mark in known]
    for finding in findings:
        if finding["acted"] and any(x.group == finding.get("id") and x.is_member for x in own):
            groups.append(_remembered(finding, state.output))
            kept += [example for example in own if example.group == finding["id"]]
    new, old = ([x for x in side if x.group is None] for side in (own, earlier))
    in_turns = filter(None, chain(*zip_longest(new, old)))
    kept += list(dict.fromkeys(in_turns))[: max(len(new), len(old))] if groups else []
    past = memory.earlier_decisions(state) if has_past else []
    decisions = {decision[:2]: decision for decision in (*past, *_decisions(tally))}
    tables: dict[str, Any] = {memory.EXAMPLES: kept, memory.DECISIONS: decisions.values()}
    files = {path: memory.packed(path, rows) for path, rows in tables.items() if rows}
    dropped = dropped_suppliers(job)
    return {"groups": groups, "dropped_suppliers": dropped, "unsearched": unsearched}, files


def _remembered(finding: FindingEntry, output: str) -> RememberedGroup:
    return {
        "id": finding["id"],
        "label": None if "claim" in finding else finding["label"],
        "has_mark": finding.get("look") != MISFITS,
        "has_wrong_labels": finding["verdict"] == "contradicted",
        "first_found": f"{finding['id']} of {output.rpartition('/')[2]}",
    }


def _decisions(tally: Tally) -> Iterator[Decision]:
    for row in tally.singled_out:
        by_person, fate = row["decided_by"] == "review", row["fate"]
        if row["digest"] is not None and (by_person or (row["finding"] and fate != "unchanged")):
            decision = CLASS + row["new_label"] if row["new_label"] else DROP
            yield Decision(
                row["digest"], row["label"], KEEP if fate == "unchanged" else decision, by_person
            )
