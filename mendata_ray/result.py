"""What a run found and did."""

import html
import os
import shlex
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from mendata_ray import upgrade, wording
from mendata_ray.config import ConfigLike, load_config
from mendata_ray.errors import InputError
from mendata_ray.manifest import FindingEntry, Manifest
from mendata_ray.output import folder
from mendata_ray.redaction import redact
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import absolute, join

if TYPE_CHECKING:
    import pyarrow as pa
    import webdataset

    from mendata_ray.output.edit_function import Edits
    from mendata_ray.output.torch_dataset import PurifiedImages
    from mendata_ray.proof.exhibits import Exhibits
    from mendata_ray.proof.triggers import Trigger

SHOWN_FINDINGS = 5


@dataclass(frozen=True)
class Result:
    """A finished output folder. Everything here is read from its manifest."""

    output: str
    manifest: Manifest = field(repr=False)
    _storage: Storage = field(default_factory=Storage, repr=False, compare=False)

    @classmethod
    def load(cls, output: str | os.PathLike[str], config: ConfigLike = None) -> Self:
        """Open an earlier run. Of `config`, only the `storage` settings are used."""
        url, storage = absolute(output), Storage(load_config(config).storage)
        manifest = folder.read_manifest(storage, url)
        if manifest is None:
            raise InputError(
                f"{redact(url)} has no {folder.MANIFEST}, so it is unfinished, and not to be "
                "trained on. If a run or a review stopped there, repeat its command to finish it."
            )
        return cls(url, manifest, storage)

    @property
    def evidence(self) -> bool | None:
        """Whether tampering was found. None if the run could not tell: the summary says why."""
        return self.manifest["evidence"]

    @property
    def findings(self) -> list[FindingEntry]:
        """The groups that were acted on."""
        return [finding for finding in self.manifest["findings"] if finding["acted"]]

    @property
    def suspicious(self) -> list[FindingEntry]:
        """Suspicious groups and shortcuts: they were left alone, and wait for a review."""
        return wording.suspicious(self.manifest)

    @property
    def counts(self) -> dict[str, int]:
        """Samples by role and by fate."""
        return dict(self.manifest["counts"])

    @property
    def converged(self) -> bool:
        """Whether the rounds ended by their own rule, and not at a limit."""
        return not any(round["stop"] in ("limit", "ceiling") for round in self.manifest["rounds"])

    @property
    def warnings(self) -> list[str]:
        return list(self.manifest["warnings"])

    @property
    def shards(self) -> list[str]:
        """The shards, archives or Parquet files to train on, in order. Edits have none."""
        if self._holds_edits:
            return []
        records = (record for record in self.manifest["files"] if record.get("samples"))
        return [join(self.output, record["path"]) for record in records]

    @property
    def _holds_edits(self) -> bool:
        format = self.manifest["settings"].get("output.format")
        return (self.manifest["mode"], format) == ("purify", "edits")

    def edits(self) -> "Edits":
        """A picklable function from an undecoded sample to the edited one, or None to drop it."""
        from mendata_ray.output.edit_function import Edits
        from mendata_ray.sets.writers.edits import CHECKS, SUFFIX

        if not self._holds_edits:
            raise InputError(f"{redact(self.output)} was not written with `output.format=edits`.")
        files = [(own["path"], own["sha256"]) for own in self.manifest["files"]]
        changes = tuple(file for file in files if file[0].endswith(SUFFIX))
        checks = tuple(file for file in files if file[0].startswith(f"{CHECKS}/"))
        return Edits(self.output, changes, checks, self._storage)

    def dataset(self) -> "webdataset.WebDataset":
        """The set to train on, in order and undecoded, read with this run's `storage` settings."""
        from mendata_ray.output.loader import Purified, ShardReader

        if self._holds_edits:
            from mendata_ray.output.edited_stream import edited_set

            return edited_set(self.output, self.manifest, self._storage)
        format = self.manifest["settings"].get("output.format")
        layouts = {source.get("layout", "shard") for source in self.manifest["inputs"]}
        if not self.shards or not (format == "shards" or (format, layouts) == ("same", {"shard"})):
            raise InputError(
                f"{redact(self.output)} holds no WebDataset shards. Load its `data` folder with a "
                "loader for that layout, or `purify` with `output.format=shards`."
            )
        counts = [record["samples"] for record in self.manifest["files"] if record.get("samples")]
        return Purified(counts, ShardReader(self.shards, self._storage))

    def torch_dataset(self, transform: Callable[[Any], Any] | None = None) -> "PurifiedImages":
        """The set to train on as (image, label or caption), with a length, in any output format.

        Its images are PIL's, and `transform` is applied to each.
        """
        from mendata_ray.output.torch_dataset import PurifiedImages

        self._check_is_new("a `torch_dataset`")
        if self.manifest["mode"] != "purify":
            raise InputError(f"{redact(self.output)} is a scan, which writes no set. Use `purify`.")
        return PurifiedImages(self.output, self.manifest, self.samples(), self._storage, transform)

    def trigger(self, id: str) -> "Trigger | None":
        """A picklable function that puts this finding's mark on images.

        None if it has no mark that can be moved to another image, as with a turn or wrong labels.
        """
        if id not in (ids := [own["id"] for own in self.manifest["findings"] if "id" in own]):
            raise InputError(f"This run has no group {id}. Its ids are {', '.join(ids) or 'none'}.")
        return own.trigger() if (own := self._exhibits(id).get(id)) else None

    def _exhibits(self, only: str | None = None) -> dict[str, "Exhibits"]:
        from mendata_ray.output.memory import examples_of
        from mendata_ray.proof.exhibits import Exhibits

        self._check_is_new("its marks")
        examples = examples_of(self._storage, self.output, self.manifest)
        limit = self.manifest["config"]["data"]["max_pixels"]
        groups = (own for own in self.manifest["memory"]["groups"] if only in (None, own["id"]))
        return {group["id"]: Exhibits.of(group, examples, limit) for group in groups}

    def _check_is_new(self, wanted: str) -> None:
        if upgrade.is_old(self.manifest):
            raise InputError(
                f"The release that wrote {redact(self.output)} stored too little to give {wanted}. "
                "Purify the set again in a new folder."
            )

    @property
    def report(self) -> str:
        return f"{self.output}/{folder.REPORT}"

    def samples(self) -> "pa.Table":
        """samples.parquet: one row for each input sample."""
        from mendata_ray.output.sample_table import read_whole

        paths = (record["path"] for record in self.manifest["files"])
        own = [path for path in paths if path.partition("/")[0] == folder.SAMPLES]
        return read_whole(self._storage, (f"{self.output}/{path}" for path in own))

    def verify(self) -> list[str]:
        """Hash every output file. Returns what is missing, cut, altered or added."""
        return list(folder.problems(self._storage, self.output, self.manifest, deep=True))

    def __str__(self) -> str:
        lines = [wording.headline(self.manifest)]
        lines += [f"  {wording.describe(finding)}" for finding in self.findings[:SHOWN_FINDINGS]]
        if len(self.findings) > SHOWN_FINDINGS:
            lines.append(f"  and {len(self.findings) - SHOWN_FINDINGS} more groups")
        for title, groups in wording.left_alone(self.manifest).items():
            lines += [title, *(f"  {wording.describe(group)}" for group in groups)]
        lines += filter(None, [wording.account(self.manifest), wording.limits(self.manifest)])
        lines += [f"Warning: {warning}" for warning in self.warnings]
        if step := wording.next_step(self.manifest, shlex.quote(redact(self.output))):
            lines.append(f"Next:     {step}")
        if self._holds_edits:
            lines.append(f"Train on: mendata_ray.Result.load({redact(self.output)!r}).dataset()")
        elif self.manifest["mode"] == "purify":
            lines.append(f"Train on: {redact(self.output)}/data")
        lines.append(f"Report:   {redact(self.report)}")
        return "\n".join(map(wording.harmless, lines))

    def _repr_html_(self) -> str:
        first, *rest = (html.escape(line.strip()) for line in str(self).splitlines())
        colour = {True: "#c2410c", False: "#15803d", None: "#64748b"}[self.evidence]
        return (
            f'<div style="border-left:4px solid {colour};padding:.2em .8em;line-height:1.6">'
            f"<strong>{first}</strong><br>{'<br>'.join(rest)}</div>"
        )
