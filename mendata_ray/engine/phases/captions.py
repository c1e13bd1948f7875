"""What a set is judged by, and the pass in which a text model reads its captions."""

from collections.abc import Sequence

from mendata_ray.engine.actors.scan import Summary
from mendata_ray.engine.actors.worker import Worker
from mendata_ray.engine.cluster.remote import Parcel
from mendata_ray.engine.plan import Plan
from mendata_ray.engine.team import Team
from mendata_ray.errors import InputError
from mendata_ray.method.records import Claims
from mendata_ray.models import text
from mendata_ray.models.choice import text_source
from mendata_ray.progress import Progress
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sources import listed

ENOUGH = 100  # captions, from which they are judged though most samples have none


def claims_of(plan: Plan, untrusted: Sequence[Summary], classes: int, tagged: bool) -> list[Claims]:
    """All that the set is judged by. Labels come last, since only they can be mended."""
    config, captioned = plan.job.config, sum(scan.captioned for scan in untrusted)
    is_named = config.data.caption not in (None, "none")
    if is_named and not captioned:
        places = next((scan.caption_places for scan in untrusted if scan.caption_places), [])
        raise InputError(
            f"No untrusted sample has text in `{config.data.caption}`, which `data.caption` names. "
            f"The first has {listed(places, 12) or 'nothing but its image'}."
        )
    if not plan.job.critic.gives_verdict:
        return ["classes"]
    labels: list[Claims] = ["tags"] if tagged else ["classes"] if classes > 1 else []
    # Beside a label, a single word is most likely the label again.
    captioned = sum(scan.phrased for scan in untrusted) if labels else captioned
    if is_named or captioned > min(sum(scan.count for scan in untrusted) / 2, ENOUGH):
        return ["captions", *labels]
    return labels or ["classes"]


def read_captions(
    plan: Plan,
    team: Team,
    loads: Sequence[Sequence[Piece]],
    scans: Sequence[Summary],
    progress: Progress,
) -> tuple[list[str], tuple[int, bool]]:
    """The names of the stored claims, by piece, and their form: see `words.records`."""
    model = _text_model(plan)
    sent, id, names = team.sent_once(Parcel(model)), model.id if model else None, {}
    with progress.phase("captions", sum(scan.count for scan in scans), "pairs") as advance:
        for piece, name in team.each_piece(
            loads,
            lambda w, own: w.call(Worker.read, [(p, scans[p.index].name) for p in own], id, sent),
        ):
            names[piece.index] = name
            advance(scans[piece.index].count)
    form = (model.width, model.is_aligned) if model else (0, False)
    return [names[index] for index in range(len(scans))], form


def _text_model(plan: Plan) -> text.TextModel | None:
    config, has_networks = plan.job.config, bool(plan.job.layout.networks)
    if not has_networks and config.captions.model == "auto":
        return None  # nothing says what the images show
    try:
        model = plan.text_model or text.load(text_source(config))
    except InputError as error:
        raise InputError(
            f"The model that checks captions against images could not be had. {error} To go on "
            "without one, use `--config quick`, or `data.caption=none`."
        ) from None
    return model if has_networks or model.is_aligned else None
