"""From sources to a counted, labelled population: the scan, and the checks that follow it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mendata_ray import upgrade
from mendata_ray.engine.actors.critic import CriticActor
from mendata_ray.engine.actors.scan import Summary
from mendata_ray.engine.actors.worker import BEFORE_PICKING, Worker
from mendata_ray.engine.phases.captions import claims_of, read_captions
from mendata_ray.engine.phases.deliveries import check_origins, old_share
from mendata_ray.engine.plan import Plan
from mendata_ray.engine.team import Team
from mendata_ray.errors import InputError
from mendata_ray.method.records import Aspect
from mendata_ray.output.folder import stored_run
from mendata_ray.output.state import StoredCensus
from mendata_ray.progress import Progress
from mendata_ray.sets.annotations.spellings import NAMES_A_CLASS, Survey
from mendata_ray.sets.inputs import understanding
from mendata_ray.sets.inputs.columns import separator_in
from mendata_ray.sets.samples.class_lists import check_fit
from mendata_ray.sets.samples.labels import Classes, Label, check_are_classes, match_classes
from mendata_ray.sets.samples.pieces import Piece, assign, make_pieces, needs_cutting, piece_bytes
from mendata_ray.sets.samples.sources import Source, fingerprint_of_all
from mendata_ray.sets.writers.shards import is_given_numbers
from mendata_ray.wording import harmless

COMPARED = 2**22  # reference images that the untrusted set is checked against
TAGGED = 0.01  # if more of the images than this have several labels, the set is one of tags
Labels = dict[tuple[str, bool], Counter[Label]]  # by role, and whether the run gives them numbers


@dataclass(frozen=True)
class Census:
    pieces: list[Piece]
    sizes: list[int]  # usable samples, by piece
    loads: list[list[Piece]]  # by worker
    classes: Classes
    counts: np.ndarray  # (2, classes): untrusted and reference samples
    reused: int  # pieces whose features were already there
    warnings: list[str]
    tagged: bool  # images may have several labels, so none is judged by a class
    restated: list[str]  # places that state the class, and so follow a new label
    aspects: list[Aspect]
    two_faced: int  # images that viewers show otherwise than they are stored
    recalled: int  # images whose features came from the previous run
    unsearched: int  # images that have come since the whole set was last searched


@dataclass
class Labelling:
    """What the scans of one role's pieces have shown of their labels, besides the classes."""

    tags: Counter[Label] = field(default_factory=Counter)
    tagged: int = 0
    survey: Survey = field(default_factory=Survey)

    def take_from(self, summary: Summary) -> None:
        self.tags.update(summary.tags)
        self.tagged += summary.tagged
        self.survey.absorb(summary.survey)
        summary.tags, summary.survey = Counter(), Survey()


def take_census(plan: Plan, team: Team, progress: Progress) -> Census:
    job, state = plan.job, plan.job.state()
    pieces = _divide(plan, team, progress)
    loads = assign(pieces, len(team.workers))
    if job.weights_origin == "trained":
        progress.say("Training the extractor on the reference")
        with progress.timing("train"):
            trusted = [piece for piece in pieces if piece.role == "reference"]
            team.gather([team.workers[0].call(Worker.train_extractor, trusted)])

    scans, labels, labelling = _scan(plan, team, pieces, loads, progress)
    reference, untrusted = (_total(plan, labels, role) for role in ("reference", "untrusted"))
    tagged = labelling["untrusted"].tagged > TAGGED * untrusted.total()
    own = [scans[piece.index] for piece in pieces if piece.role == "untrusted"]
    if job.is_inherited:
        claims = [stored_run(state.storage, job.output)["claims"]]
    else:
        claims = claims_of(plan, own, len(untrusted.keys() - {None}), tagged)
    two_faced = sum(scan.two_faced for scan in scans) * job.critic.gives_verdict
    views = [True, False] if two_faced else [False]
    aspects = [Aspect(kind, as_viewed) for kind in claims for as_viewed in views]
    several = tagged or claims != ["classes"]
    classes, warnings = match_classes(reference, untrusted, plan.intake.listed, several)
    _check_numbering(classes, labels)
    folders = (folder for source in plan.sources for folder in _class_folders(source))
    classes = classes.with_folders(dict.fromkeys(folders))
    if not job.is_inherited:
        check_are_classes(reference + untrusted, [*plan.intake.listed, *classes.folders])
        _check_labels(plan, reference + untrusted, classes)
        _check_frames(plan, scans)
    elif classes.names != state.storage.read_json(state.url("census.json"))["classes"]:
        raise upgrade.unreadable(plan.sources[-1].name)
    for role, counted in (("reference", reference), ("untrusted", untrusted)):
        if not all(map(understanding.is_counted, (s for s in plan.sources if s.role == role))):
            line = understanding.census(counted, labelling[role].tags, classes)
            progress.say(harmless(f"Read the {role} set: {line}"))
    if job.mode == "purify":
        warnings += understanding.renumbering(plan.sources, classes, job.config.output.format)
    records, caption_form = list[str](), (0, False)
    if "captions" in claims and not job.is_inherited:
        progress.say("Judging the set by its captions")
        records, caption_form = read_captions(plan, team, loads, scans, progress)
    check_origins(plan, scans)
    old_rate, unsearched = old_share(plan, scans) if claims == ["classes"] else (1.0, 0)
    census: StoredCensus = {
        "counts": [scan.count for scan in scans],
        "scans": [scan.name for scan in scans],
        "width": max(scan.width for scan in scans),
        "reference": reference.total(),
        "classes": classes.names,
        "listed": classes.listed,
        "folders": classes.folders,
        "shares": [[piece.index for piece in load] for load in loads],
        "tagged": tagged,
        "aspects": aspects,
        "records": records,
        "caption_form": caption_form,
        "has_suppliers": any(scan.supplied for scan in scans),
        "old_rate": old_rate,
        "draw": fingerprint_of_all(source.fingerprint for source in plan.sources),
        "spellings": {role: own.survey.spellings(classes) for role, own in labelling.items()},
    }
    state.storage.write_json(state.url("census.json"), census)
    with progress.timing("reference"):
        warnings += (
            _check_overlap(team, pieces, scans) if job.trusted else _pick(plan, team, classes)
        )
        counts = team.ask_critic(CriticActor.counts, team.population(0))
    if not counts.sum(1).all() and not job.critic.gives_verdict:
        raise InputError(
            f"The detector put {counts[1].sum()} of {counts.sum()} samples in the reference, which "
            "leaves one side empty. Give --reference, or change the `detector` settings."
        )
    warnings += _remarks(pieces, scans, job.config.data.frames == "keep")
    reused = sum(scan.reused or 0 < scan.count == scan.recalled for scan in scans)
    places = census["spellings"]["untrusted"]
    restated = [place for place in places if NAMES_A_CLASS.fullmatch(place.rpartition(".")[2])]
    recalled = sum(scan.recalled for scan in scans)
    facts = (reused, warnings, tagged, restated, aspects, two_faced, recalled, unsearched)
    return Census(pieces, census["counts"], loads, classes, counts, *facts)


def _check_labels(plan: Plan, labels: Counter[Label], classes: Classes) -> None:
    """What only the scan could show, where each sample holds its own label."""
    if plan.job.config.data.classes is None:
        check_fit(labels, classes.listed)
    names = {label for label in labels if isinstance(label, str)}
    is_own = all(source.layout.labels == "fields" for source in plan.sources)
    if is_own and (separator := separator_in(names, known=classes.listed)):
        example = next(name for name in sorted(names) if separator in name)
        raise InputError(
            f"Values such as `{example}` seem to be several labels to an image, and not classes. "
            "Set `data.label=none`, which keeps them as they are. If they are names after all, "
            "list them in `data.classes`."
        )


def _class_folders(source: Source) -> Iterator[str]:
    """As the input spells them."""
    for label, home in source.layout.homes.items() if source.layout.labels == "folders" else ():
        yield "/".join(home.split("/")[-1 - str(label).count("/") :])


def _check_frames(plan: Plan, scans: list[Summary]) -> None:
    """A few animations are strays. If most images have several frames, they may be trained on."""
    count = sum(scan.remarks.get("frames", (0, ""))[0] for scan in scans)
    is_open = plan.job.mode == "purify" and plan.job.config.data.frames is None
    if is_open and 2 * count > sum(scan.count for scan in scans):
        raise InputError(
            f"{count:,} images have several frames or pages, and only the first is examined. Set "
            "`data.frames=first` to hand on only that, or `data.frames=keep` to hand on the rest "
            "unexamined."
        )


def _remarks(pieces: list[Piece], scans: list[Summary], keeps_frames: bool) -> Iterator[str]:
    fate = "not examined" if keeps_frames else "neither examined nor handed on"
    for name, what in (
        ("skipped", "could not be used and were left out: see fate `skipped`"),
        ("ignored", "have no image, so only `output.format=same` keeps them: see fate `ignored`"),
        ("flawed", "were read despite a flaw that other loaders may refuse: see their `note`"),
        ("frames", f"have further frames or pages, which are {fate}: see `data.frames`"),
        ("preview", f"have a second picture or an odd thumbnail, which is {fate}"),
    ):
        pairs = zip(pieces, scans, strict=True)
        if found := [(p.name, *scan.remarks[name]) for p, scan in pairs if name in scan.remarks]:
            (where, _, key), count = found[0], sum(count for _, count, _ in found)
            yield f"{count:,} sample(s) {what}. One is `{key}` in {where}."


def _divide(plan: Plan, team: Team, progress: Progress) -> list[Piece]:
    target = piece_bytes(plan.sources, plan.job.config.engine.piece_mb)
    large = [i for i, source in enumerate(plan.sources) if needs_cutting(source, target)]
    loads = team.dealt(large)
    with progress.timing("cut"):
        cuts = dict(
            team.work_through(loads, lambda w, i: w.call(Worker.cut, plan.sources[i], target))
        )
    return make_pieces(plan.sources, cuts, target)


def _scan(
    plan: Plan, team: Team, pieces: list[Piece], loads: list[list[Piece]], progress: Progress
) -> tuple[list[Summary], Labels, dict[str, Labelling]]:
    """Each piece's summary, cut down on arrival so that the driver stays small."""
    found: dict[int, Summary] = {}
    labels: Labels = defaultdict(Counter)
    labelling = {"reference": Labelling(), "untrusted": Labelling()}
    keep = 1 + COMPARED // max(1, sum(piece.role == "reference" for piece in pieces))
    state = plan.job.state()
    # The rounds so far rest on these very scans, whichever build or device made them.
    url = state.url("census.json")
    made = dict(
        enumerate(state.storage.read_json(url)["scans"] if state.storage.exists(url) else ())
    )
    if plan.job.is_inherited and len(made) != len(pieces):
        raise upgrade.unreadable(plan.sources[-1].name)
    with progress.phase("scan", sum(piece.size for piece in pieces), "B") as advance:
        for piece, summary in team.each_scan(
            loads,
            lambda w, own, server: w.call(
                Worker.scan, own, team.module, server, [made.get(piece.index) for piece in own]
            ),
        ):
            labels[piece.role, is_given_numbers(piece.source)].update(summary.labels)
            summary.labels.clear()
            labelling[piece.role].take_from(summary)
            summary.digests = summary.digests[:keep].copy()
            summary.key_hashes = summary.key_hashes[:keep].copy()
            found[piece.index] = summary
            advance(piece.size)
    return [found[piece.index] for piece in pieces], labels, labelling


def _total(plan: Plan, labels: Labels, role: str) -> Counter[Label]:
    total = labels[role, True] + labels[role, False]
    names = [source.name for source in plan.sources if source.role == role]
    if names and not total:
        raise InputError(
            f"The {role} set ({names[0]}{', …' if names[1:] else ''}) holds no usable images. "
            "Check the path; `data.image` can name an unusual image field."
        )
    return total


def _check_numbering(classes: Classes, labels: Labels) -> None:
    """Named classes get numbers on the way out, which must not clash with other labels."""
    in_folders = labels["reference", True] + labels["untrusted", True]
    numbers = (label for counts in labels.values() for label in counts if isinstance(label, int))
    unnamed = [number for number in numbers if number >= len(classes.listed)]
    in_shards = labels["reference", False] + labels["untrusted", False]
    if any(isinstance(label, str) for label in in_folders) and set(unnamed) & set(in_shards):
        raise InputError(
            f"The shards have the label {unnamed[0]}, but the other classes have names. "
            "List the names in order in `data.classes`."
        )


def _check_overlap(team: Team, pieces: list[Piece], scans: list[Summary]) -> list[str]:
    digests = np.concatenate([scan.digests for scan in scans])
    marks = digests ^ np.concatenate([scan.key_hashes for scan in scans])
    copies = sorted(
        copy
        for found in team.ask_workers(Worker.copies, team.sent_once(digests), team.sent_once(marks))
        for copy in found
    )
    if not copies:
        return []
    example = max(copies, key=lambda copy: copy.with_same_key > 0)
    count = sum(copy.images for copy in copies)
    message = (
        f"{count:,} untrusted image(s) are also in the reference, "
        f"such as `{example.key}` in {pieces[example.piece].name}."
    )
    # Real sets hold the odd duplicate, and a placeholder for dead links many times over. The same
    # key too, or many different images, means that the sources overlap.
    different = len({digest for copy in copies for digest in copy.digests})
    if example.with_same_key or different > max(2, 0.05 * len(digests)):
        raise InputError(f"{message} The two must not overlap: remove them from the untrusted set.")
    return [message]


def _pick(plan: Plan, team: Team, classes: Classes) -> list[str]:
    state, method = plan.job.state(), plan.job.config.detector.method
    if len(classes.names) < 2:
        method = "random"  # neighbours have nothing to vote on
    if method != "random" and not state.storage.exists(state.url("picked.npz")):
        everyone, cores = team.population(BEFORE_PICKING), team.shape.workers * team.shape.threads
        rows = team.ask_critic(CriticActor.pick_reference, everyone, len(classes.names), cores)
        state.storage.write_arrays(state.url("picked.npz"), {"rows": rows})
    if plan.job.critic.gives_verdict:  # it makes no use of the picks
        return []
    return [
        f"No reference was given, so the `{method}` detector picked one from the untrusted set. "
        "It may hold poison and is weaker than a trusted one: subtle attacks can pass unnoticed."
    ]
