"""The `mendata` command. Heavy imports wait until a subcommand runs."""

import argparse
import gc
import json
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mendata_ray
from mendata_ray.catalogue import ATTACKS, DEFENCES
from mendata_ray.errors import InputError, MendataError

if TYPE_CHECKING:
    from mendata_ray.result import Result

Outcome = tuple[object, int]  # what to print, and the exit status
_SOURCE = "a folder, shard, archive, Parquet or .npz file, or a brace range or glob; path or URL"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mendata", description="Find and remove backdoor poison in image training sets."
    )
    parser.add_argument("--version", action="version", version=mendata_ray.__version__)
    commands = parser.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )

    def command(name: str, run: Callable[..., Outcome], summary: str, epilog: str = "") -> Any:
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.set_defaults(run=run)
        return sub

    def sources(sub: Any, flag: str, help: str, required: bool = False) -> None:
        sub.add_argument(
            flag, nargs="+", action="extend", metavar="SRC", required=required, help=help
        )

    def address(sub: Any) -> None:
        sub.add_argument(
            "--address", metavar="RAY", help="a Ray cluster (default: start a local one)"
        )

    def settings(sub: Any) -> None:
        sub.add_argument(
            "settings", nargs="*", metavar="key.path=value", help="settings on top of --config"
        )

    def common(sub: Any, config: str, metavar: str = "PRESET|FILE") -> None:
        sub.add_argument(
            "--output",
            required=True,
            metavar="DIR",
            help="a new folder; repeat the command to resume",
        )
        sub.add_argument("--config", metavar=metavar, help=config)
        address(sub)
        settings(sub)

    presets = "`default`, `thorough`, `quick`, `paper`, `paper-plus` or a YAML file"
    for name, summary in (
        ("purify", "write a set to train on, with the poison removed"),
        ("scan", "score every sample and write the report, but no data"),
    ):
        sub = command(name, _purify, summary)
        sources(sub, "--untrusted", _SOURCE, required=True)
        sources(
            sub,
            "--reference",
            "trusted images, if you have any: they let it find fainter marks",
        )
        common(sub, presets)
        sub.add_argument(
            "--previous", metavar="DIR", help="an earlier run, whose work and findings carry over"
        )
        sub.add_argument(
            "--workers", type=int, metavar="N", help="default: one per GPU, or else per CPU"
        )
        sub.add_argument("--json", action="store_true", help="print the summary as JSON")
        sub.add_argument(
            "--fail-on-evidence",
            action="store_true",
            help="exit with 3 if tampering is found, and with 4 if the run could not tell",
        )

    sub = command("prove", _prove, "measure whether a run's findings work as backdoors")
    sub.add_argument("output", metavar="DIR", help="the folder of a finished run")
    sub.add_argument(
        "--model", help="your timm or transformers classifier (default: train small ones)"
    )
    sub.add_argument("--config", metavar="FILE", help="for its `storage` settings")
    sub.add_argument("--json", action="store_true", help="print the results as JSON")

    listing = "\n\n".join(
        f"{title}:\n" + "\n".join(f"  {name:23}{summary}" for name, (_, summary) in entries.items())
        for title, entries in (("attacks", ATTACKS), ("defences", DEFENCES))
    )
    own = "\n\nYour own class can stand in for any of them, as package.module:Class."
    sub = command("evaluate", _evaluate, "attack, defend, retrain and compare", listing + own)
    sources(sub, "--train", "a clean set, labelled or captioned", required=True)
    sources(sub, "--test", "held-out images (default: a fifth of --train)")
    common(sub, "the experiment (default: BadNets against the baselines)", "FILE")
    sub.add_argument("--scale", metavar="NAME", help="one of the config's `scales`, such as desk")

    sub = command("tune", _tune, "search for settings with Ray Tune, and write best.yaml")
    sources(sub, "--untrusted", _SOURCE, required=True)
    sources(sub, "--reference", "trusted images")
    common(sub, f"the settings to start from: {presets}")
    sub.add_argument(
        "--space", metavar="FILE", help="what to search (default: the remedies' settings)"
    )

    sub = command("download", _download, "get the models that a run needs, ahead of it")
    sub.add_argument("--config", metavar="PRESET|FILE", help=presets)
    sub.add_argument(
        "--to",
        metavar="FOLDER",
        help="for HF_HUB_CACHE elsewhere (default: the Hugging Face cache)",
    )
    settings(sub)

    sub = command("doctor", _doctor, "check Ray, the store, the models and each device")
    sub.add_argument("--config", metavar="PRESET|FILE", help=presets)
    sub.add_argument(
        "--output", metavar="DIR", help="a folder that every node must be able to write"
    )
    address(sub)
    settings(sub)

    sub = command("verify", _verify, "check that an output folder is whole")
    sub.add_argument("output", metavar="DIR")
    sub.add_argument("--config", metavar="FILE", help="for its `storage` settings")

    sub = command("demo", _demo, "make a small poisoned set, purify it and retrain")
    sub.add_argument("--output", metavar="DIR", help="default: mendata-demo, or …-captions")
    sub.add_argument("--captions", action="store_true", help="with captions in place of classes")
    return parser


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    arguments, extra = parser.parse_known_args(argv)
    if extra and (
        not hasattr(arguments, "settings") or any(word.startswith("-") for word in extra)
    ):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    if hasattr(arguments, "settings"):
        arguments.settings += extra
        for flag in ("untrusted", "reference", "train", "test"):
            words = getattr(arguments, flag, None) or []  # argparse lets these swallow what follows
            while len(words) > 1 and _is_setting(words[-1]):
                arguments.settings.insert(0, words.pop())
    return arguments


def _is_setting(word: str) -> bool:
    """A path can hold `=` too, as in split=train/."""
    return bool(re.match(r"[a-z][\w.-]*=", word)) and not Path(word.partition("/")[0]).exists()


def _overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    from mendata_ray.settings import parse_overrides

    return parse_overrides(arguments.settings)


def _purify(arguments: argparse.Namespace) -> Outcome:
    settings = {"config": arguments.config, "overrides": _overrides(arguments)}
    settings["previous"] = arguments.previous
    run = getattr(mendata_ray, arguments.command)
    where = {"output": arguments.output, "workers": arguments.workers, "address": arguments.address}
    result = run(arguments.untrusted, arguments.reference, **settings, **where)
    status = {True: 3, None: 4, False: 0}[result.evidence] if arguments.fail_on_evidence else 0
    return _as_json(result) if arguments.json else result, status


def _as_json(result: "Result") -> str:
    from mendata_ray.redaction import redact

    summary = {
        "evidence": result.evidence,
        "inconclusive": result.manifest.get("inconclusive"),
        "reach": result.manifest.get("reach", {}),
        "findings": result.findings,
        "suspicious": result.suspicious,
        "suppliers": result.manifest.get("suppliers", []),
        "counts": result.counts,
        "warnings": result.warnings,
        "output": redact(result.output),
        "report": redact(result.report),
    }
    return json.dumps(summary)


def _prove(arguments: argparse.Namespace) -> Outcome:
    proof = mendata_ray.prove(arguments.output, arguments.model, config=arguments.config)
    return json.dumps(proof.entries) if arguments.json else proof, 0


def _evaluate(arguments: argparse.Namespace) -> Outcome:
    options = {name: getattr(arguments, name) for name in ("output", "config", "scale", "address")}
    overrides = _overrides(arguments)
    return mendata_ray.evaluate(arguments.train, arguments.test, overrides=overrides, **options), 0


def _tune(arguments: argparse.Namespace) -> Outcome:
    options = {name: getattr(arguments, name) for name in ("output", "config", "space", "address")}
    overrides = _overrides(arguments)
    return mendata_ray.tune(
        arguments.untrusted, arguments.reference, overrides=overrides, **options
    ), 0


def _download(arguments: argparse.Namespace) -> Outcome:
    from mendata_ray.config import load_config
    from mendata_ray.models.download import download

    return download(load_config(arguments.config, _overrides(arguments)), arguments.to), 0


def _doctor(arguments: argparse.Namespace) -> Outcome:
    from mendata_ray.config import load_config
    from mendata_ray.doctor import examine
    from mendata_ray.wording import harmless

    config = load_config(arguments.config, _overrides(arguments))
    checks = list(examine(config, arguments.output, arguments.address))
    return "\n".join(harmless(str(x)) for x in checks), int(not all(x.passed for x in checks))


def _verify(arguments: argparse.Namespace) -> Outcome:
    from mendata_ray.result import Result
    from mendata_ray.wording import harmless

    result = Result.load(arguments.output, arguments.config)
    problems = result.verify()
    summary = "\n".join(map(harmless, problems)) or "Whole: every file matches the manifest."
    return summary, 1 if problems else 0


def _demo(arguments: argparse.Namespace) -> Outcome:
    from mendata_ray import demo, demo_captions

    run = demo_captions.run if arguments.captions else demo.run
    usual = "mendata-demo-captions" if arguments.captions else "mendata-demo"
    return run(arguments.output or usual), 0


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input or settings, 3 and 4 verdicts if asked for, 1 all else."""
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    try:
        with redirect_stdout(sys.stderr):  # Ray prints its notices on stdout
            summary, status = arguments.run(arguments)
        print(summary)
        gc.freeze()  # or Python spends a second on torch's objects as it exits
        return status
    except MendataError as error:
        from mendata_ray.wording import harmless

        print("mendata: " + "\n".join(map(harmless, str(error).split("\n"))), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("\nmendata: interrupted. Repeat the command to resume.", file=sys.stderr)
        return 1
