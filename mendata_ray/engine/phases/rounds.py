"""Mendata's loop: train the critic, select, treat, repeat."""

from dataclasses import dataclass, replace

import numpy as np

from mendata_ray.engine import review, selection
from mendata_ray.engine.actors.critic import CriticActor
from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.phases.census import Census
from mendata_ray.engine.plan import Job
from mendata_ray.engine.team import Team
from mendata_ray.errors import InputError
from mendata_ray.method.critic import Arrays, Critic, Standing
from mendata_ray.method.records import MARGINAL, SMALLEST_GROUP, Round, Stop, openings
from mendata_ray.method.remedies.base import Remedy, Statistic, Sums
from mendata_ray.progress import Progress

SURVEYED = 512  # images of each class, selected and not, that a survey looks at


def run_rounds(job: Job, team: Team, census: Census, progress: Progress) -> list[Round]:
    """Each round is checkpointed, so this goes on from wherever an earlier run stopped."""
    state, limit = job.state(), job.config.rounds.limit
    rounds, critic = state.finished_rounds(), None
    for round in rounds if job.is_inherited else ():
        round.claims = census.aspects[0].claims
    if rounds and not rounds[-1].stop:
        critic = job.critic.from_arrays(state.storage.read_arrays(state.critic(len(rounds) - 1)))
    with progress.counter("rounds", limit * len(census.aspects), len(rounds)) as report:
        while not rounds or not rounds[-1].stop:
            number, begun = len(rounds), openings(rounds)
            claims, as_viewed = census.aspects[len(begun) - 1]
            inputs = replace(job.critic_inputs, unlabelled=census.classes.unlabelled, claims=claims)
            if critic is not None and number == begun[-1]:
                are_many = census.two_faced >= SMALLEST_GROUP
                critic = critic.for_next_aspect(claims != rounds[-1].claims, are_many)
            with progress.timing("critic"):
                critic, round = team.ask_critic(
                    CriticActor.fit, team.population(number), critic, inputs, number
                )
            round.claims, round.as_viewed = claims, as_viewed or None
            rounds.append(round)
            if claims != "classes":
                _name_claims(round, team, number)
            with progress.timing("select"):
                sent = team.sent_once(critic)
                count, stop = critic.decide(rounds, _standing(team, number, sent), inputs)
                round.stop = _stop(job, round, stop, len(rounds) - begun[-1])
                chosen = Selection.of_top(count, team, census, number, sent)
            if round.stop and len(begun) < len(census.aspects):
                round.stop, round.moves_on = None, True
                for group in round.groups or ():  # a review can reach only the last critic's
                    group.shown = False
            _treat_and_record(job, chosen, round, critic, progress)
            report(_describe(round))
    return rounds


def _stop(job: Job, round: Round, stop: Stop | None, count: int) -> Stop | None:
    """After `count` rounds of one aspect. A set that still holds flagged samples is not written."""
    config = job.config
    if round.flagged is None:  # the critic took its fixed share, and flagged nobody
        return stop or ("limit" if count == config.rounds.limit else None)
    # One round more than the limit shows whether those were enough.
    is_late = bool(round.flagged) and count > config.rounds.limit
    if stop != "ceiling" and not is_late:
        return stop
    if job.mode == "scan":
        return "limit" if is_late else None
    job.state().storage.remove(job.state().url("rounds"))
    key = "rounds.limit" if is_late else "selection.rho"
    raise InputError(
        f"Evidence of tampering was found, and {round.flagged:,} flagged samples are more than "
        f"`{key}` ({config.decisive()[key]:g}) lets the run treat. No set was written. Raise that "
        "and repeat the command, or look at them first with `mendata scan`."
    )


def run_review(
    job: Job,
    team: Team,
    census: Census,
    rounds: list[Round],
    progress: Progress,
) -> list[Round]:
    """The rounds, and one more if a person accepted a suspicious group."""
    team.check_lock()
    rounds = review.record(job.config.review, rounds, job.state())
    accepted = job.config.review.accept
    if job.is_inherited or rounds[-1].stop == "reviewed":
        return rounds
    if (critic := review.suspecting(accepted, rounds, job.state(), job.critic)) is None:
        return rounds
    number, sent = len(rounds), team.sent_once(critic)
    round = Round("reviewed", accepted=accepted, flagged=_standing(team, number, sent).flagged)
    chosen = Selection.of_top(round.flagged or 0, team, census, number, sent)
    _treat_and_record(job, chosen, round, critic, progress)
    return [*rounds, round]


def _treat_and_record(
    job: Job,
    chosen: "Selection",
    round: Round,
    critic: Critic,
    progress: Progress,
) -> None:
    with progress.timing("perturb"):
        if chosen.by_piece:
            chosen.treat([remedy.plan(chosen.survey, critic) for remedy in job.remedies])
    round.selected, round.pieces = sum(chosen.by_piece.values()), sorted(chosen.by_piece)
    chosen.team.check_lock()
    state = job.state()
    state.storage.write_arrays(state.critic(chosen.round), critic.to_arrays())
    state.storage.write_json(state.round_record(chosen.round), round.to_json())


def _name_claims(round: Round, team: Team, number: int) -> None:
    """The critic knows a word or a tag only by its hash."""
    named = [g for g in round.groups or () if g.label != MARGINAL and (g.acted or g.shown)]
    answers = team.ask_workers(Worker.names_of, number, [group.label for group in named])
    for group in named:
        group.claim = min(own[group.label] for own in answers if group.label in own)[1]


def _standing(team: Team, round: int, critic: Critic) -> Standing:
    answers = team.ask_workers(Worker.standing, round, critic)
    return Standing._make(map(sum, zip(*answers, strict=True)))


@dataclass(frozen=True)
class Selection:
    """The samples that one round selected, wherever they are held."""

    team: Team
    census: Census
    round: int
    critic: Critic
    cutoff: int
    by_piece: dict[int, int]

    @classmethod
    def of_top(
        cls, count: int, team: Team, census: Census, round: int, critic: Critic
    ) -> "Selection":
        def histograms(prefix: int, shift: int) -> list[selection.Histogram]:
            return team.ask_workers(Worker.histogram, round, critic, prefix, shift)

        cutoff = selection.cutoff(histograms, count)
        found = team.ask_workers(Worker.selection, round, critic, cutoff)
        by_piece = {piece: count for own in found for piece, count in own.items()}
        return cls(team, census, round, critic, cutoff, by_piece)

    def survey(self, remedy: Remedy, statistic: Statistic) -> Sums:
        which = (self.round, self.critic, self.cutoff, remedy)
        cells = np.sum(self.team.ask_workers(Worker.cells, *which), 0)
        rates = np.minimum(SURVEYED, 4 * cells[1] + 64) * (cells[1] > 0) / cells.clip(1)
        calls = [
            worker.call(Worker.survey, load, *which, statistic, rates, self.team.module)
            for worker, load in zip(self.team.workers, self.census.loads, strict=True)
            if cells[1].any()
        ]
        labels = np.flatnonzero(cells[1])
        counts, sums = np.zeros((2, len(labels))), np.zeros((2, len(labels)))
        for call in calls:  # one at a time: each answer grows with the number of classes
            for (side, label), (count, total) in self.team.gather([call])[0].items():
                if sums.ndim == 2:
                    sums = np.zeros((2, len(labels), *total.shape))
                counts[side, labels.searchsorted(label)] += count
                sums[side, labels.searchsorted(label)] += total
        return Sums(labels, counts, sums)

    def treat(self, plans: list[Arrays]) -> None:
        sent = self.team.sent_once(plans)
        loads = [[p for p in load if p.index in self.by_piece] for load in self.census.loads]
        list(
            self.team.work_through(
                loads,
                lambda w, piece: w.call(
                    Worker.step, piece, self.round, self.critic, self.cutoff, sent, self.team.module
                ),
            )
        )


def _describe(round: Round) -> str:
    if round.groups is None:
        return f"distance {round.distance:.4g}, {round.selected:,} selected"
    acted = sum(group.acted for group in round.groups)
    return f"{acted} new group(s), {round.selected:,} selected"
