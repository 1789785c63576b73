"""The `bayesar` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import bayesar as bs

_DEMO_METHODS = ["qmle", "qsm", "2sls"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("bayesar", description="Bayesian spatial autoregressions.")
    parser.add_argument("--version", action="version", version=bs.__version__)
    commands = parser.add_subparsers(required=True, dest="command")
    demo = commands.add_parser("demo", help="fit the Columbus crime data, and plot the posterior")
    demo.add_argument(
        "--out", type=Path, default="bayesar-demo.png", help="the plot's file (%(default)s)"
    )
    try:
        _demo(parser.parse_args(argv).out)
    except (bs.InputError, OSError) as error:
        print(f"bayesar: {error}", file=sys.stderr)
        return 2
    return 0


def _demo(out: Path) -> None:
    if not out.parent.is_dir() or out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise bs.InputError(
            f"--out must be a .png, .pdf or .svg in a folder that exists, not {out}."
        )
    data, W = bs.datasets.columbus()
    model = bs.SAR("CRIME ~ INC + HOVAL", data, W)
    print(
        f"Sampling {model!r} on the Columbus data. Compiling it takes most of the time.", flush=True
    )
    post = model.sample(seed=1, progressbar=sys.stderr.isatty())
    table = post.compare_estimates(_DEMO_METHODS)
    print("\nThe posterior beside point estimates. A distance is from its mean, in its SDs.\n")
    print(table.T.to_string(float_format="{:.3f}".format))
    post.plot(methods=_DEMO_METHODS).savefig(out, dpi=110)
    print(f"\nThe plot is in {out}")
