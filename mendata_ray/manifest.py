"""The shape of manifest.json. docs/output.md says what each key means."""

from typing import Any, NotRequired, TypedDict

from mendata_ray.method.records import Claims

MANIFEST = "manifest.json"


class Record(TypedDict):
    """One output file."""

    path: str  # under the output folder
    bytes: int
    sha256: str
    samples: NotRequired[int]


class Input(TypedDict):
    role: str
    name: str
    bytes: NotRequired[int]
    fingerprint: str
    layout: NotRequired[str]
    labels: NotRequired[str]  # where they came from


class Identity(TypedDict):
    """What a run is a run of. A repeated command must match it."""

    mode: str
    settings: dict[str, Any]
    inputs: list[Input]


class FindingEntry(TypedDict):
    label: str | None  # None if the group spans the classes
    round: int
    untrusted: int
    reference: int
    separation: float
    enrichment: float
    p_value: float | None
    verdict: str
    acted: bool
    look: NotRequired[str]
    id: NotRequired[str]  # of a finding, or of a suspicious group
    fates: NotRequired[dict[str, int]]  # what became of its samples
    tainted: NotRequired[bool]  # the reference is full of it too
    review: NotRequired[str]  # "accepted" or "rejected"
    claim: NotRequired[str]  # "word" or "tag", if the label is one
    score: NotRequired[float | None]  # the fitted decision's


class ClassEntry(TypedDict):
    name: str
    p_value: float | None
    untrusted: int
    reference: int
    selected: int


class Manifest(Identity):
    tool: str
    format: int
    config: dict[str, Any]
    finished: str
    versions: dict[str, str]
    workers: dict[str, Any]
    counts: dict[str, int]
    change_rms: float
    claims: Claims  # what the set was judged by: classes, tags or captions
    evidence: bool | None
    inconclusive: NotRequired[str | None]  # why `evidence` is None, and the cure
    reach: NotRequired[dict[str, int]]  # by kind of attack, the fewest poisons that could be found
    review: NotRequired[dict[str, list[str]]]
    findings: list[FindingEntry]
    source_shift: float | None
    classes: list[ClassEntry]
    rounds: list[dict[str, Any]]  # as `Round.to_json` gives them, less the groups and pieces
    pieces: list[dict[str, Any]]
    pieces_reused: int
    resumed: bool
    warnings: list[str]
    files: list[Record]
    seconds: dict[str, float]
