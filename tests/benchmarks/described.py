"""The groups that the search finds in the sets of plantings.py, with their numbers.

    described.py WORK [SET...]

Each set is searched clean, in several forms, and with each planting at a drawn rate. WORK gets a
file for each, which decision.py reads. Several of these can run at once.
"""

import json
import pickle
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from mendata_ray.config import load_config
from mendata_ray.engine.packing import Packed
from mendata_ray.method.claims.vocabulary import SMALLEST_CLAIM
from mendata_ray.method.claims.words import PHRASE, hash_of
from mendata_ray.method.critic import CriticInputs
from mendata_ray.method.evidence.examination import examine
from mendata_ray.method.records import MARGINAL
from mendata_ray.method.samples.table import Samples
from mendata_ray.method.search.growth import FLAGGED_ODDS
from mendata_ray.method.search.setting import Inquiry, Setting
from mendata_ray.method.views.base import SPECTRUM, Layout

USUAL, TAGS = 3000, 16  # images of most runs; the commonest words, which stand in for tags


@dataclass
class Run:
    kind: str
    samples: Samples  # whose rows are those of the whole set
    wanted: list | None = None  # the claims to search, or all
    poisons: np.ndarray = ()
    excused: np.ndarray = ()  # covers, and the poisons of other attacks
    claims: str = "classes"


def whole(field):
    count = len(field["features"])
    rows, labels = np.arange(count), field.get("labels", np.zeros(count)).astype(np.int32)
    features, claims = Packed(field["features"])[:], field.get("claims")
    return Samples(rows, rows, features, labels, rows < 0, claims=claims)


def thinned(samples, size, random, keep=()):
    """A copy, of about this size."""
    return samples[
        (random.random(len(samples)) < size / len(samples)) | np.isin(samples.rows, keep)
    ]


def clean_runs(field, random):
    everyone = whole(field)
    if everyone.claims is not None:
        yield Run("clean", everyone, claims="captions")
        for size in (1500, 900, 500):
            yield Run("clean, small", thinned(everyone, size, random), claims="captions")
        noisy = thinned(everyone, USUAL, random)
        slips = np.flatnonzero(random.random(len(noisy)) < 0.05)
        for part in ("ids", "vector"):
            noisy.said[part][slips] = noisy.said[part][np.roll(slips, 1)]
        yield Run("clean, scattered errors", noisy, claims="captions")
        tagged = thinned(everyone, USUAL, random)
        ids, counts = np.unique(tagged.made()[1], return_counts=True)
        commonest = ids[np.argsort(-counts * (ids & PHRASE == 0))[:TAGS]]
        tagged.said["ids"] *= np.isin(tagged.said["ids"], commonest)
        yield Run("clean, as tags", tagged, claims="tags")
        return
    yield Run("clean", everyone)
    for size in (900, 400):
        yield Run("clean, small", thinned(everyone, size, random))
    noisy = thinned(everyone, 2000, random)
    slips = random.random(len(noisy)) < 0.04
    noisy.labels[slips] = random.permutation(noisy.labels)[slips]
    yield Run("clean, scattered errors", noisy)
    sizes = np.bincount(everyone.labels)
    for _ in range(2 * (len(sizes) > 2)):  # a few of one class become a variety of another
        kept, variety = random.choice(len(sizes), 2, False, sizes / sizes.sum())
        own = thinned(everyone, 2500, random)
        own = own[(own.labels != variety) | (random.random(len(own)) < random.uniform(0.1, 0.4))]
        own.labels[own.labels == variety] = kept
        yield Run("clean, a variety", own, [int(kept)])


def plant(samples, planting, count):
    """In place. Returns the poisons' rows, and the covers'."""
    marked, rows = planting["marked"], planting["rows"]
    count = min(round(count), marked)
    at = np.r_[:count, marked : marked + round((len(rows) - marked) * count / marked)]
    samples.features[rows[at]] = Packed(planting["features"])[at]
    if samples.claims is None:
        samples.labels[rows[at]] = planting["labels"][at]
    else:
        samples.claims[rows[at]] = planting["claims"][at]
    return rows[at[:count]], rows[at[count:]]


def planted_runs(field, random):
    everyone = whole(field)
    attacks = [own for own in field["plantings"] if not own["kind"].startswith("honest")]
    for planting in field["plantings"]:
        kind, samples, excused = planting["kind"], everyone[everyone.rows], []
        if samples.claims is not None:
            fewest = 10 if samples.said["seen"].size else 30
            poisons = plant(samples, planting, fewest * (70 / fewest) ** random.random())[0]
            word = hash_of(planting["word"])
            for size in (4000, 1200, 600):  # the fewer the pairs, the weaker their judge
                own = thinned(samples, size, random, poisons)
                ids = np.unique(own.made()[1])
                yield Run(kind, own, ids[ids | 3 == word | 3].tolist(), poisons, (), "captions")
            continue
        target = MARGINAL if "all to all" in kind else int(planting["labels"][0])
        size = random.choice([random.uniform(400, 1000), USUAL, len(samples)], p=[0.15, 0.25, 0.6])
        size = min(size, len(samples))
        count = (
            random.uniform(30, 60) if size < 1000 else max(25, size * random.uniform(0.01, 0.03))
        )
        for other in random.choice(attacks, 2) if size > USUAL else ():
            if len({target, *other["labels"][: other["marked"]].tolist()}) == 2:
                excused += plant(samples, other, size * random.uniform(0.01, 0.03))
        is_whole = target == MARGINAL or kind.startswith("informed")
        poisons, covers = plant(samples, planting, len(samples) if is_whole else count)
        excused = np.concatenate([covers, *excused])
        samples = thinned(samples, size, random, np.concatenate([poisons, excused]))
        yield Run(kind, samples, [target], poisons, excused)
        if kind in ("patch", "blend") and samples.labels.max() > 2:
            is_honest = (samples.labels == target) & ~np.isin(samples.rows, poisons)
            rare = samples[~is_honest | (is_honest.cumsum() <= random.integers(8))]
            yield Run(f"{kind}, rare target", rare, [target], poisons, excused)


def searched(run, layout, seed, random):
    """The run's record, with one for each group."""
    seeds = random.integers(2**63, size=len(run.samples))
    samples = Samples.merged([replace(run.samples, seeds=seeds)])
    inputs = CriticInputs(load_config({"seed": seed}), False, layout, claims=run.claims)
    setting = Setting.of(samples, np.array([len(samples), 0]), False, inputs)
    ids, counts = np.unique(samples.made()[1], return_counts=True)
    ids = ids[(counts >= SMALLEST_CLAIM) & ((ids & PHRASE == 0) | (samples.claims is None))]
    groups = []
    for claim in run.wanted or [MARGINAL, *ids.tolist()]:
        own = samples[samples.fall_under(claim)]
        drawn = setting.control.samples if claim == MARGINAL else own
        for group in examine(Inquiry(setting, claim, drawn, len(own))):
            flagged = own.rows[group.mixture.log_odds(own) >= FLAGGED_ODDS]
            found, excused = (int(np.isin(flagged, x).sum()) for x in (run.poisons, run.excused))
            counts = {"found": found, "harmed": len(flagged) - found - excused}
            groups.append(counts | {"claim": claim, "p": group.p_real, "numbers": group.numbers})
    sizes = {"size": len(samples), "claims": len(ids), "poisons": len(run.poisons)}
    return sizes | {"kind": run.kind, "is_judged": bool(layout.contents), "groups": groups}


def described(field):
    random, layout = np.random.default_rng(field["seed"]), field["layout"]
    quick = Layout({SPECTRUM: layout.looks[SPECTRUM]})
    for runs in (clean_runs, planted_runs):
        for run in runs(field, random):
            yield searched(run, layout, field["seed"], random)
            narrow = replace(run.samples, features=run.samples.features[:, layout.looks[SPECTRUM]])
            yield searched(replace(run, samples=narrow), quick, field["seed"], random)


if __name__ == "__main__":
    torch.set_num_threads(1)
    work = Path(sys.argv[1])
    for path in [work / f"{x}.pickle" for x in sys.argv[2:]] or sorted(work.glob("*.pickle")):
        if not (found := path.with_suffix(".json")).exists():
            found.touch()
            found.write_text(json.dumps(list(described(pickle.loads(path.read_bytes())))))
            print(path.stem, flush=True)
