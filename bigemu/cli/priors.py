"""The flag that gives the inputs' distributions, which `sobol` and `calibrate` share."""

import argparse
from typing import Any

from bigemu.cli import assignments
from bigemu.errors import InputError


def add_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--priors",
        type=lambda text: assignments.by_name(text, _prior, "NAME=DISTRIBUTION:NUMBER:..."),
        action=assignments.Gather,
        metavar="NAME=DISTRIBUTION:NUMBERS,...",
        help="from scipy.stats, with its arguments in order (default: uniform in the box)",
    )


def given(args: argparse.Namespace) -> dict[str, Any]:
    return {name: _frozen(*words) for name, words in (args.priors or {}).items()}


def _prior(text: str) -> tuple[str, list[float]]:
    name, *numbers = text.split(":")
    return name, list(map(float, numbers))


def _frozen(name: str, numbers: list[float]) -> Any:
    from scipy import stats

    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous):
        raise InputError(
            f"A prior is a continuous distribution of scipy.stats, such as norm or uniform, and "
            f"{name!r} is none."
        )
    try:
        return family(*numbers)
    except TypeError:
        wanted = ", ".join(filter(None, [family.shapes, "loc", "scale"]))
        raise InputError(f"The prior {name} takes {wanted}, and not {numbers}.") from None
