"""What a set is judged by, and the pass in which a text model reads its captions."""

from collections.abc import Sequence

from mendata_ray.data.pieces import Piece
from mendata_ray.data.sources import listed
from mendata_ray.engine.actors.scan import Summary
from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.cluster.remote import Parcel, sent_once
from mendata_ray.engine.cluster.team import Team
from mendata_ray.engine.plan import Plan
from mendata_ray.errors import InputError
from mendata_ray.method.records import Claims
from mendata_ray.models import text
from mendata_ray.models.choice import CURE
from mendata_ray.models.pinned import MINILM
from mendata_ray.progress import Progress

NO_TEXT_MODEL = f"No text model could be had, so captions were not checked against images. {CURE}"


def claims_of(plan: Plan, untrusted: Sequence[Summary], tagged: bool) -> Claims:
    """Earlier formats judged classes alone, and their runs go on as they began."""
    config, captioned = plan.job.config, sum(scan.captioned for scan in untrusted)
    is_named = config.data.caption not in (None, "none")
    if is_named and not captioned:
        places = next((scan.caption_places for scan in untrusted if scan.caption_places), [])
        raise InputError(
            f"No untrusted sample has text in `{config.data.caption}`, which `data.caption` names. "
            f"The first has {listed(places, 12) or 'nothing but its image'}."
        )
    is_old = config.format < 3 or plan.sources[0].layout.reading < 3
    if not plan.job.critic.weighs_evidence or (is_old and not is_named):
        return "classes"
    if is_named or (not tagged and 2 * captioned > sum(scan.count for scan in untrusted)):
        return "captions"
    return "tags" if tagged else "classes"


def read_captions(
    plan: Plan,
    team: Team,
    loads: Sequence[Sequence[Piece]],
    scans: Sequence[Summary],
    progress: Progress,
) -> tuple[list[str], int, str | None]:
    """The names of the stored claims, by piece; their vectors' width; and perhaps a warning."""
    model, shortfall = _text_model(plan)
    sent, id, names = sent_once(Parcel(model)), model.id if model else None, {}
    with progress.phase("captions", sum(scan.count for scan in scans), "pairs") as advance:
        for piece, name in team.each_piece(
            loads, lambda w, own: w.call(Worker.read, [scans[p.index].name for p in own], id, sent)
        ):
            names[piece.index] = name
            advance(scans[piece.index].count)
    width = model.width if model else 0
    return [names[index] for index in range(len(scans))], width, shortfall


def _text_model(plan: Plan) -> tuple[text.TextModel | None, str | None]:
    """A run that began without the usual one goes on without it."""
    job, state, model = plan.job, plan.job.state(), plan.text_model
    if not job.layout.networks and job.layout.aligned is None:
        return None, None  # nothing says what the images show
    url = state.url("text-model.json")
    begun = state.storage.read_json(url) if state.storage.exists(state.round_record(0)) else ""
    if model is None and begun is not None:
        try:
            model = text.load(MINILM)
        except InputError:
            if begun:
                raise
    if begun and model is not None and model.id != begun:
        raise InputError("`captions.model` has changed since this run began. Use a new folder.")
    state.storage.write_json(url, model.id if model else None)
    return model, None if model else NO_TEXT_MODEL
