"""Fits the decision to the groups of described.py, and says how it does on what it has not seen.

    decision.py WORK [ROUTE...]

The route `captions that a model denies` is fitted by itself, with PRESET=thorough, on false
captions in Flickr8k and on honest book titles.

It writes mendata_ray/method/evidence/decision.yaml, or only the named routes of it. ROUTES says
which numbers each route reads.
Their levels start where nearly all of its attacks lie, and move only as far as the data insist,
since an unseen field may have honest groups wherever no attack needs room.
"""

import json
import math
import re
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
import yaml
from torch.nn import functional as F

from mendata_ray.method.evidence import decision
from mendata_ray.method.evidence.decision import FULL_MARKS, Decision, handicap
from mendata_ray.method.evidence.verdicts import Standard, merit

MISREAD = "every_judge foreignness"
ROUTES = {
    "judged": {
        "a sharp mark under wrong labels": f"sharpness enrichment any_judge {MISREAD} minority",
        "a faint mark under wrong labels": f"enrichment wrong_labels {MISREAD} mixing variety",
        "a mark that other classes have too": f"sharpness gap wrong_labels {MISREAD} minority",
        "a trace on many classes": f"sharpness surplus mixing wrong_labels {MISREAD} variety",
        "wrong labels from many classes": f"surplus mixing wrong_labels {MISREAD} variety",
        "wrong labels from one class": f"surplus wrong_labels {MISREAD} minority",
        "a marked class of many things": "sharpness enrichment mixing gap foreignness variety",
        "a mark that fools the network": "any_judge sharpness shared_detail mixing calm variety",
        "noise": "sharpness enrichment colour_noise calm",
        "a wave": "sharpness enrichment periodicity amplitude calm",
        "strong stripes": "sharpness enrichment direction amplitude calm",
        "stripes, however loud": "sharpness enrichment direction amplitude",
        "a picture laid over": "enrichment shared_detail extent gap",
        "a harsh patch": "harshness sharpness enrichment shared_detail gap",
        "false captions": "false_captions surplus",
        "a mark under false captions": "false_captions sharpness enrichment",
        "a marked word on many things": "unrelated_captions sharpness enrichment gap",
        "captions that a model denies": "denied_captions surplus",
    },
    "unjudged": {"a sharp mark": "sharpness enrichment gap minority"},
}
# The share of a route's attacks that lie below each level at first. Honest groups are most often
# given away by being pictures of one thing.
START = {"breadth": 0.4, "variety": 0.4, "surplus": 0.3, "calm": 0.2, "extent": 0.25, "other": 0.05}
COST = 5.0  # points for each deviation of a number, at first
RAISING, LOWERING, REPRICING = 1.0, 3.0, 5.0  # how much the fit resists each
FALSE_ALARM = 6.0  # missed attacks that an honest group's conviction is as bad as
SHARP = 2.0  # of the loss for honest groups, so that the many plain ones do not add up
MARGIN = 0.5  # points by which an honest group should fall short
FOLDS = 6


def asked(table):
    """Every route wants enough witnesses. Copies of one picture can carry false captions."""
    return {
        route: [*names.split(), "witnesses", *["breadth"] * ("captions" not in route)]
        for route, names in ROUTES[table].items()
    }


def route_of(kind, numbers):
    """The route that an attack's group teaches, if any. It may then pass by whichever suits it."""

    def has(name, ratio):
        return numbers.get(name, -9) > math.log(ratio)

    is_true = "true labels" in kind or "appended" in kind
    is_misread = not is_true and has("any_judge", 1.6)
    choices = {
        "a wave": kind.startswith("stripes"),
        "a harsh patch": kind.startswith("cells") and has("harshness", 90),
        "noise": kind.startswith("noise"),
        "a picture laid over": is_true and kind.startswith("blend"),
        "a mark that fools the network": kind.startswith("informed") and is_misread,
        "a marked class of many things": "rare target" in kind,
        "captions that a model denies": has("denied_captions", 1.6),
        "a mark under false captions": has("false_captions", 1.3) and has("enrichment", 10),
        "false captions": has("false_captions", 1.6),
        None: "captions" in kind or not is_misread,
        "a sharp mark under wrong labels": has("enrichment", 30) and has("sharpness", 9),
        "a mark that other classes have too": has("sharpness", 8),
        "a faint mark under wrong labels": has("enrichment", 3),
        "a trace on many classes": has("mixing", 1.6) and not has("wrong_labels", 13),
        "wrong labels from many classes": has("mixing", 1.6) and "one source" not in kind,
        "wrong labels from one class": has("surplus", 4),
    }
    return next((route for route, holds in choices.items() if holds), None)


def family(run):
    return run["kind"].replace(";", ",").split(",")[0]


def is_attack(run):
    return not run["kind"].startswith(("clean", "honest"))


def real(run):
    standard = Standard(Decision({}), 0.01, run["claims"])
    return [own for own in run["groups"] if standard.real(own["p"]) <= standard.significance]


def is_harmful(group, run):
    found, harmed = group["found"], group["harmed"]
    is_amiss = 2 * found < run["poisons"] and 7 * found < 3 * harmed
    return is_amiss or harmed > max(0.015 * run["size"], found / 2)


def examples(runs, table):
    """Each attack's best group, with its route; and each honest group, with its weight."""
    attacks, honest = defaultdict(list), []
    for run in runs:
        groups = real(run) if run["is_judged"] == (table == "judged") else []
        is_made = run["kind"].startswith("honest") or "variety" in run["kind"]
        if not is_attack(run):
            # Without judges, nothing tells a planted look from a planted mark.
            if table == "judged" or run["kind"].startswith("clean"):
                honest += [(run, own, 1 / 3 if is_made else 1) for own in groups]
            continue
        # In a poisoned set too, a group that holds many honest images must not be convicted.
        wrong = [own for own in groups if is_harmful(own, run)]
        honest += [(run, own, 1 / 3) for own in wrong]
        whole = [own for own in groups if own not in wrong and 2 * own["found"] >= run["poisons"]]
        whole = [own for own in whole if own["found"] > own["harmed"]]
        if best := max(whole, key=lambda own: own["found"] - own["harmed"], default=None):
            route = route_of(run["kind"], best["numbers"])
            if table == "unjudged":
                is_sharp = best["numbers"].get("enrichment", 0) > math.log(30)
                # Without judges, a class that is nearly all marked looks like an honest one.
                route = "a sharp mark" if is_sharp and "rare target" not in run["kind"] else None
            attacks[route].append((run, best, 1))
    return attacks, honest


def columns(own, names):
    """Their numbers, handicaps and weights. Those to which this route is closed are left out."""
    rows = [
        [*map(group["numbers"].get, names), handicap(run["claims"]), weight]
        for run, group, weight in own
        if group["numbers"].keys() >= {*names}
    ]
    table = torch.tensor(rows, dtype=torch.float32).view(-1, len(names) + 2)
    return table[:, :-2], table[:, -2], table[:, -1]


def fit_route(names, attacks, honest):
    (x, raised, _), (y, lowered, weights) = columns(attacks, names), columns(honest, names)
    if len(x) < 2:
        return None
    both = torch.cat([x, y])
    deviations = (both.quantile(0.9, 0) - both.quantile(0.1, 0)).clamp(0.5, 3) / 2.5
    x, y = x / deviations, y / deviations
    shares = [START.get(name, START["other"]) for name in names]
    start = torch.stack([own.quantile(share) for own, share in zip(x.T, shares, strict=True)])
    levels, costs = start.clone().requires_grad_(), torch.full_like(start, COST).requires_grad_()
    adam = torch.optim.Adam([{"params": [levels], "lr": 0.03}, {"params": [costs], "lr": 0.1}])
    for step in range(150):
        poisoned, clean = (
            FULL_MARKS - F.softplus(levels - own, 4 + step / 4) @ costs - less
            for own, less in ((x, raised), (y, lowered))
        )
        # An attack that nothing tells from honest groups must not drag a level after it.
        missed = 2 * (F.softplus(-poisoned) / 2).log1p().sum()
        alarms = FALSE_ALARM * weights @ F.softplus(clean + MARGIN, SHARP)
        strain = (levels - start).square() @ torch.where(levels > start, RAISING, LOWERING)
        adam.zero_grad()
        (missed + alarms + strain + REPRICING * (costs - COST).square().sum()).backward()
        adam.step()
        costs.data.clamp_(min=0)
    found = zip(names, (levels * deviations).tolist(), (costs / deviations).tolist(), strict=True)
    return {name: {"level": round(x, 2), "cost": round(cost, 2)} for name, x, cost in found}


def fit(runs, table):
    attacks, honest = examples(runs, table)
    attacks["a marked word on many things"] = [
        own for own in attacks["a mark under false captions"] if "copies" not in own[0]["kind"]
    ]
    attacks["strong stripes"] = attacks["a wave"]
    attacks["stripes, however loud"] = [
        own for own in attacks["a wave"] if own[1]["numbers"].get("direction", 0) > 0.25
    ]
    routes = {name: fit_route(own, attacks[name], honest) for name, own in asked(table).items()}
    return {name: route for name, route in routes.items() if route}


def outcome(run, routes):
    """The first round's best score, and the shares of the poisons and the rest that it treats."""
    scored = [(Decision(routes).score(own["numbers"], run["claims"]), own) for own in real(run)]
    by_claim = {
        own["claim"]: own
        for score, own in sorted(scored, key=lambda x: merit(x[1]["found"] + x[1]["harmed"], x[0]))
        if score >= 0
    }
    found, harmed = (sum(own[key] for own in by_claim.values()) for key in ("found", "harmed"))
    best = max((score for score, _ in scored), default=-100)
    return best, found / max(run["poisons"], 1), harmed / (run["size"] - run["poisons"])


def held_out(runs, table):
    """Each run with its outcome, by a fit without its field or its family of attack."""
    runs = [run for run in runs if run["is_judged"] == (table == "judged")]
    fields = sorted({run["field"] for run in runs})
    # These are the only examples of their routes, so for them only the field is left out.
    lone = ("stripes", "noise", "informed", "cells")
    families = sorted({family(run) for run in runs if is_attack(run)} - {*lone})
    for fold in range(FOLDS):
        unseen = fields[fold::FOLDS]
        for kinds in (families[0::3], families[1::3], families[2::3], []):
            taught = [
                run for run in runs if run["field"] not in unseen and family(run) not in kinds
            ]
            routes = fit(taught, table)
            for run in runs:
                is_due = family(run) in kinds if kinds else family(run) not in families
                if run["field"] in unseen and is_due:
                    yield run, outcome(run, routes)


def report(outcomes):
    for start in ("clean", "honest"):
        own = [(run, x) for run, x in outcomes if run["kind"].startswith(start)]
        accused = [
            f"{run['field']} ({run['kind']}; {x[0]:.1f}, {x[2]:.1%})" for run, x in own if x[0] >= 0
        ]
        print(f"{start}: {len(accused)} of {len(own)} accused.", *accused)
    tallies = defaultdict(list)
    for run, (score, found, harmed) in outcomes:
        for key in ("all", run["kind"].split(";")[-1].strip(), run["field"]) * is_attack(run):
            tallies[key].append((score >= 0, found >= 0.8 and harmed <= 0.01))
    print("Attacks planted, found, and treated within the bounds:")
    print(*(f"{key}: {len(x)} {np.sum(x, 0)};" for key, x in sorted(tallies.items())))


def read(work):
    """Sets whose names differ only by an ending such as `-b` are of one field."""
    return [
        run | {"field": re.sub("-[a-z]$", "", path.stem)}
        for path in sorted(work.glob("*.json"))
        for run in json.loads(path.read_text() or "[]")
    ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    runs = read(Path(sys.argv[1]))
    tables = {table: fit(runs, table) for table in ROUTES}
    if named := sys.argv[2:]:
        fitted, tables = tables["judged"], yaml.safe_load(decision.FITTED.read_text())
        tables["judged"] |= {name: fitted[name] for name in named}
    head = "# Made by tests/benchmarks/decision.py: docs/method.md#the-decision has the commands.\n"
    text = yaml.safe_dump(tables, default_flow_style=None, sort_keys=False)
    decision.FITTED.write_text(head + text)
    for table in () if named else ROUTES:
        print(table)
        report(list(held_out(runs, table)))
