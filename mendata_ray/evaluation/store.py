"""What an evaluation keeps, so that a rerun does only what is new.

Everything is named by a hash of all that it depends on. Changing a setting therefore redoes just
the affected trials, and experiments that share a folder share their poisons and victims.

    cases/ID.npz    a crafted poison          splits/ID.npz  a reference, or a defended set
    victims/ID.npz  a trained model's weights trials/ID.json its accuracy and attack success
    originals/ID.bin  the image files, where a victim sees less than they hold
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import torch

from mendata_ray.classifiers.training import Labelled
from mendata_ray.errors import InputError
from mendata_ray.evaluation.attacks import Poison
from mendata_ray.evaluation.defences import Split
from mendata_ray.evaluation.originals import Shrunk, packed, unpacked
from mendata_ray.output.folder import read_versioned, stamped
from mendata_ray.output.state import pack, unpack
from mendata_ray.redaction import redact
from mendata_ray.sets.samples.sources import is_hidden
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import check_writable
from mendata_ray.version import FORMAT


def content_id(*sets: Labelled) -> str:
    checksum = hashlib.sha256()
    for data in sets:
        checksum.update(data.images.numpy().tobytes())
        checksum.update(data.labels.numpy().tobytes())
        if isinstance(data, Shrunk):
            checksum.update(data.originals.url.rpartition("/")[2].encode())
    return checksum.hexdigest()[:16]


@dataclass(frozen=True)
class Store:
    storage: Storage
    output: str

    def claim(self, marker: str) -> int:
        """Make the folder ours, unless it holds something else. Returns its format."""
        check_writable(self.output)
        url = f"{self.output}/{marker}"
        if self.storage.exists(url):
            return read_versioned(self.storage, url)["format"]
        if self.storage.call("isfile", self.output) or any(
            not is_hidden(name) for name in self.storage.names(self.output)
        ):
            raise InputError(
                f"{redact(self.output)} already holds something else. Name a new or empty folder."
            )
        self.storage.write_json(url, stamped({}))
        return FORMAT

    @property
    def originals(self) -> str:
        """Where image files are kept."""
        return f"{self.output}/originals"

    def url(self, kind: str, id: str) -> str:
        return f"{self.output}/{kind}/{id}.{'json' if kind == 'trials' else 'npz'}"

    def has(self, kind: str, id: str) -> bool:
        return self.storage.exists(self.url(kind, id))

    def save(self, kind: str, id: str, tensors: dict[str, torch.Tensor], **facts: Any) -> None:
        arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
        self.storage.write_arrays(self.url(kind, id), arrays | {"facts": pack(stamped(facts))})

    def load(self, kind: str, id: str) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
        arrays = self.storage.read_arrays(self.url(kind, id))
        facts = unpack(arrays.pop("facts"))
        return {name: torch.from_numpy(array) for name, array in arrays.items()}, facts

    def save_poison(self, id: str, poison: Poison, seconds: float) -> None:
        parts = {name: getattr(poison, name) for name in ("rows", "images", "labels", "probes")}
        secrets = {f"secret.{name}": value for name, value in poison.secrets.items()}
        parts |= {} if poison.files is None else packed(poison.files)
        self.save("cases", id, parts | secrets, target=poison.target, seconds=seconds)

    def load_poison(self, id: str) -> Poison:
        tensors, facts = self.load("cases", id)
        secrets = {k.removeprefix("secret."): tensors.pop(k) for k in list(tensors) if "." in k}
        files = unpacked(tensors)
        return Poison(**tensors, target=facts["target"], secrets=secrets, files=files)

    def save_split(self, id: str, before: Labelled, after: Split, **facts: Any) -> None:
        """Only what differs from the poisoned set is stored."""
        data = after.data
        rows = (data.images != before.images).flatten(1).any(1) | (data.labels != before.labels)
        changes = {"changed": rows, "images": data.images[rows], "labels": data.labels[rows]}
        self.save(
            "splits", id, changes | {"reference": after.reference, "kept": after.kept}, **facts
        )

    def load_split(self, id: str, before: Labelled) -> Split:
        stored, _ = self.load("splits", id)
        data, changed = before, stored["changed"]
        if changed.any():
            data = before.replacing(changed, stored["images"], stored["labels"])
        return Split(data, stored["reference"], stored["kept"])
