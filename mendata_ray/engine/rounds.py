"""Mendata's loop: train the critic, select, perturb, repeat."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ray
import torch

from mendata_ray.data.storage import Arrays
from mendata_ray.engine.census import Census
from mendata_ray.engine.plan import Job
from mendata_ray.engine.team import Team
from mendata_ray.method import selection
from mendata_ray.method.filter_step import PROFILE, design, restrained
from mendata_ray.method.scoring import has_evidence
from mendata_ray.method.stopping import has_stalled
from mendata_ray.progress import Progress

PROFILED = 512  # images of each class, selected and not, that a filter is estimated from
Round = dict[str, Any]


@dataclass(frozen=True)
class Loop:
    job: Job
    team: Team
    census: Census
    progress: Progress
    check_lock: Callable[[], None]

    def run(self) -> list[Round]:
        """Each round is checkpointed, so this goes on from wherever an earlier run stopped."""
        state, timing = self.job.state(), self.progress.timing
        rounds = state.finished_rounds()
        critic = state.storage.read_arrays(state.critic(len(rounds) - 1)) if rounds else None
        with self.progress.counter("rounds", self.job.config.rounds.limit, len(rounds)) as report:
            while not rounds or not rounds[-1]["stop"]:
                round = len(rounds)
                with timing("critic"):
                    critic, record = self.team.ask_critic("fit", round, critic)
                shared = ray.put(critic)
                with timing("select"):
                    count, record["stop"] = self._decide(rounds, record, shared)
                    cutoff = selection.cutoff(self._histograms(round, shared), count)
                with timing("perturb"):
                    pieces = self._perturb(round, shared, cutoff)
                record |= {"selected": sum(pieces.values()), "pieces": sorted(pieces)}
                self.check_lock()
                state.storage.write_arrays(state.critic(round), critic)
                state.storage.write_json(state.ledger(round), record)
                rounds.append(record)
                report(_describe(record))
        return rounds

    def _decide(self, rounds: list[Round], record: Round, critic: Any) -> tuple[int, str | None]:
        """How many samples this round selects, and why it is the last, if it is."""
        config, round = self.job.config, len(rounds)
        standings = self.team.ask_workers("standing", round, critic)
        flagged, spent, energy = (
            sum(s[k] for s in standings) for k in ("flagged", "spent", "energy")
        )
        untrusted = int(self.census.counts[0].sum())
        ceiling = selection.quota(config.selection.rho, untrusted)
        regardless = 0 if rounds else selection.quota(config.strength, untrusted)
        last = "limit" if round + 1 == config.rounds.limit else None
        if config.critic.kind == "neural":
            record["objective"] = record["distance"] + config.step.decay * energy
            if has_stalled([r["objective"] for r in (*rounds, record)], config.rounds.patience):
                return 0, "stalled"
            return max(ceiling, regardless), last if self.job.perturbs else "single"
        record["flagged"] = flagged
        allowed = max(0, ceiling - spent, regardless)
        if flagged > allowed:
            return allowed, "ceiling"
        return max(flagged, regardless), last if flagged else "nothing left"

    def _histograms(self, round: int, critic: Any) -> Callable[[int, int], list[Any]]:
        return lambda prefix, shift: self.team.ask_workers(
            "histogram", round, critic, prefix, shift
        )

    def _perturb(self, round: int, critic: Any, cutoff: int) -> dict[int, int]:
        """Step every selected sample. Returns their number by piece."""
        found = self.team.ask_workers("selection", round, critic, cutoff)
        counts = {piece: count for by_piece, _ in found for piece, count in by_piece.items()}
        filters = None
        if counts and self.job.perturbs and self.job.config.step.kind == "filter":
            filters = ray.put(
                self._filters(round, critic, cutoff, np.sum([cells for _, cells in found], 0))
            )
        shares = [
            [piece for piece in share if piece.index in counts] for share in self.census.shares
        ]
        list(
            self.team.work_through(
                shares, lambda w, p: w.step.remote(p, round, critic, cutoff, filters)
            )
        )
        return counts

    def _filters(self, round: int, critic: Any, cutoff: int, cells: np.ndarray) -> Arrays:
        """For each class with selected samples, the filter that takes out their excess."""
        labels = np.flatnonzero(cells[1])
        rates = np.minimum(PROFILED, 4 * cells[1] + 16) * (cells[1] > 0) / cells.clip(1)
        calls = [
            worker.profiles.remote(share, round, critic, cutoff, rates)
            for worker, share in zip(self.team.workers, self.census.shares, strict=True)
        ]
        counts, sums = np.zeros((2, len(labels))), np.zeros((2, len(labels), *PROFILE))
        for call in calls:  # one at a time: each answer grows with the number of classes
            for (side, label), (count, total) in self.team.gather([call])[0].items():
                counts[side, labels.searchsorted(label)] += count
                sums[side, labels.searchsorted(label)] += total
        gain = self.job.config.step.gain
        designs = design(torch.from_numpy(sums), torch.from_numpy(counts), gain)
        doubted = torch.from_numpy(~has_evidence(ray.get(critic), labels))
        designs[doubted] = restrained(designs[doubted])
        return {"labels": labels, "designs": designs.numpy()}


def _describe(record: Round) -> str:
    if "distance" in record:
        return f"distance {record['distance']:.4g}, {record['selected']:,} selected"
    acted = sum(group["acted"] for group in record["groups"])
    return f"{acted} new group(s), {record['selected']:,} selected"
