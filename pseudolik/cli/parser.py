"""The command line's arguments. Nothing heavy is imported here, so `--help` is instant."""

import argparse
from typing import Any

from pseudolik import __version__

_EXAMPLE = """\
example:
  pseudolik simulate --size 40 --zeros 0.7 --output flows.csv
  pseudolik fit flows.csv --sender sender --receiver receiver --formula "y ~ x1 + x2" --blocks 2

exit codes: 0 done; 2 bad input; 3 not converged; 130 interrupted
"""

# Each is a keyword of the API and, with hyphens, a flag. Those left out keep the API's default.
DATA_OPTIONS: dict[str, dict[str, Any]] = {
    "actors": {"metavar": "FILE", "help": "a row per actor; its column gdp becomes gdp_sender and gdp_receiver"},
    "actor_id": {"metavar": "COLUMN", "help": "the actor table's ids (default: its first column)"},
    "absent": {"choices": ["zero", "missing"], "help": "what an unlisted pair is"},
    "aggregate": {"choices": ["sum", "mean", "min", "max"], "help": "how to combine a repeated pair"},
    "directed": {"action": argparse.BooleanOptionalAction, "help": "--no-directed: (i, j) and (j, i) are one"},
    "encoding": {"help": "the files' code page, such as cp1251 (default: detect)"},
    "delimiter": {"metavar": "CHAR", "help": "default: detect"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "'.' or ',' (default: detect)"},
    "sheet": {"metavar": "NAME", "help": "the Excel sheet, where several could be meant"},
}
FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "blocks": {"help": "1 (default for fit), a number to estimate, auto, or an actor column"},
    "cov_type": {
        "help": "tobit: network (default), independent; ols: block (default), exchangeable, dyadic, independent"
    },
    "block_method": {"choices": ["scale", "ks"], "help": "default: scale for tobit, ks for ols"},
    "small_sample": {"action": argparse.BooleanOptionalAction, "help": "correct the errors and use t (default: yes)"},
    "neighbours": {"type": int, "metavar": "K", "help": "for block estimation (default: a fifth of the actors)"},
    "seed": {"type": int, "help": "default: 0"},
    "progress": {"action": argparse.BooleanOptionalAction, "help": "default: on a terminal only"},
    "device": {"help": "cpu, gpu, gpu:1 or all"},
    "method": {"choices": ["split", "joint", "pooled"], "help": "tobit only (default: split)"},
    "pairs": {"choices": ["all", "disjoint"], "help": "tobit only (default: all)"},
    "engine": {"choices": ["expansion", "direct"], "help": "tobit only (default: expansion)"},
    "left": {"type": float, "help": "tobit only: the censoring limit (default: 0)"},
    "correlation_bound": {"type": float, "metavar": "R", "help": "tobit only (default: 0.9)"},
    "min_variance": {"type": float, "metavar": "V", "help": "tobit only: a share of the pooled one (default: 0.01)"},
}
GENERATOR_OPTIONS: dict[str, dict[str, Any]] = {
    "covariates": {"nargs": "+", "choices": ["same_group", "difference", "dyadic", "sender"]},
    "setting": {"choices": ["independent", "aligned", "opposed"], "help": "how covariates vary with the blocks"},
    "ratio": {"type": float, "help": "the second block's scale over the first's (default: 0.5)"},
    "zeros": {"type": float, "metavar": "SHARE", "help": "censor at 0, with this share of zeros expected"},
    "missing": {"type": float, "metavar": "SHARE", "help": "leave out this share of the relations"},
}


def _add_options(group: Any, options: dict[str, dict[str, Any]]) -> None:
    for name, settings in options.items():
        group.add_argument(f"--{name.replace('_', '-')}", default=argparse.SUPPRESS, **settings)


def _add_model(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group("data: CSV, TSV, Excel, Parquet or Stata")
    data.add_argument("edges", nargs="?", metavar="EDGES", help="a row per relation")
    data.add_argument("--sender", default="sender", metavar="COLUMN", help="default: sender")
    data.add_argument("--receiver", default="receiver", metavar="COLUMN", help="default: receiver")
    data.add_argument("--dyads", metavar="FILE", help="covariates for every pair")
    data.add_argument("--matrix", action="append", default=[], metavar="NAME=FILE", help="a labelled square table")
    _add_options(data, DATA_OPTIONS)
    model = parser.add_argument_group("model")
    model.add_argument("--formula", required=True, help='such as "log1p(flow) ~ log(gdp_sender) + distance"')
    model.add_argument("--model", choices=["tobit", "ols"], default="tobit", help="default: tobit")
    _add_options(model, FIT_OPTIONS)


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"epilog": _EXAMPLE, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser("pseudolik", description="Regression on networks that are mostly zero.", **style)
    parser.add_argument("--version", action="version", version=f"pseudolik {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a model and print its summary", **style)
    _add_model(fit)
    fit.add_argument("--json", action="store_true", help="print JSON, not the summary")
    fit.add_argument("--alpha", type=float, default=0.05, help="0.05 gives 95%% intervals")
    fit.add_argument(
        "--output", action="append", default=[], metavar="FILE", help=".txt .md .html .tex .json .csv .xlsx"
    )
    fit.add_argument("--save", metavar="FILE", help="keep the fit, for pseudolik.load and simulate --fit")

    blocks = commands.add_parser("blocks", help="estimate the actors' blocks and print them as CSV", **style)
    _add_model(blocks)
    blocks.add_argument("--json", action="store_true", help="print JSON, with the eigenvalues")
    blocks.set_defaults(blocks="auto")

    simulate = commands.add_parser("simulate", help="draw a network and print it as CSV", **style)
    source = simulate.add_mutually_exclusive_group(required=True)
    source.add_argument("--size", type=int, metavar="N", help="the number of actors, for a built-in generator")
    source.add_argument("--fit", metavar="FILE", help="a saved fit to draw from")
    simulate.add_argument("--errors", choices=["gaussian", "latent"], default="gaussian", help="latent is the paper's")
    _add_options(simulate, GENERATOR_OPTIONS)
    simulate.add_argument("--seed", type=int, default=0)
    for command in (blocks, simulate):
        command.add_argument(
            "--output", action="append", default=[], metavar="FILE", help="write .csv or .xlsx instead"
        )
    return parser
