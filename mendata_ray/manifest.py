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


class Share(TypedDict):
    """One supplier's part of a group."""

    name: str
    images: int
    share_of_set: float


class SupplierEntry(TypedDict):
    name: str
    images: int
    in_findings: int
    dropped: bool


class RememberedGroup(TypedDict):
    """A finding of which memory/examples.parquet has images."""

    id: str
    label: str | None  # its class, if it has one
    has_mark: bool
    has_wrong_labels: bool
    first_found: str


class Memory(TypedDict):
    groups: list[RememberedGroup]
    dropped_suppliers: list[str]
    unsearched: int  # images that have come since the whole set was last searched


class ProofEntry(TypedDict):
    """How often a model gave a finding's class to images of other classes, in percent."""

    id: str
    model: str | None  # the user's, or None for small ones that were trained for this
    probe: str | None  # "mark" or "members"; None if neither could be tried
    images: int
    success: float
    control: float
    works: bool | None
    sentence: str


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
    suppliers: NotRequired[list[Share]]  # those who sent most of it
    first_found: NotRequired[str]  # of a mark that an earlier run found: its id and folder there


class ClassEntry(TypedDict):
    name: str
    number: NotRequired[int]  # in the output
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
    review: NotRequired[dict[str, Any]]
    suppliers: NotRequired[list[SupplierEntry]]
    memory: NotRequired[Memory]
    proofs: NotRequired[list[ProofEntry]]
    decided_by: NotRequired[dict[str, int]]  # samples whose fate was not the rounds' own
    findings: list[FindingEntry]
    source_shift: float | None
    classes: list[ClassEntry]
    rounds: list[dict[str, Any]]  # as `Round.to_json` gives them, less the groups and pieces
    pieces: list[dict[str, Any]]
    pieces_reused: int
    images_reused: NotRequired[int]  # whose features came from the previous run
    resumed: bool
    warnings: list[str]
    files: list[Record]
    seconds: dict[str, float]
