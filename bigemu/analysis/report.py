"""Write a validation as one self-contained HTML page, with no script and its verdict first."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np

from bigemu import __version__, summary, text
from bigemu.analysis import plots
from bigemu.analysis.box import InputBox
from bigemu.analysis.columns import fit_of
from bigemu.analysis.validation import verdict
from bigemu.analysis.validation.validate import Validation
from bigemu.data import storage
from bigemu.data.locations import Location
from bigemu.data.writers import target as targets
from bigemu.emulator import Emulator
from bigemu.errors import InputError, OverwriteError
from bigemu.store.files import explained
from bigemu.store.fitted import Fitted

_MARK = '<!doctype html>\n<html lang="en" data-generator="bigemu-report">\n'
# The most outputs and inputs that get plots. More would make a longer and slower page.
_MOST_OUTPUTS, _MOST_INPUTS = 6, 9
_GRADES = ("good", "fair", "poor")
_HEAD = """<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>bigemu validation report</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2229; background: white;
       max-width: 62em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em; line-height: 1.3; margin: 0 0 .4em }
h2 { font-size: 1.25em; margin-top: 1.8em; border-bottom: 1px solid #d5dae0 }
header { padding: 1em 1.3em; border-left: .4em solid; border-radius: .25em }
header p { margin: .3em 0 }
.good { border-color: #2e7d4f; background: #edf7f0 }
.fair { border-color: #b7800a; background: #fdf6e3 }
.poor { border-color: #b3372f; background: #fcefee }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1em 0;
        font-size: .9em; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .25em .8em; border-bottom: 1px solid #e3e7eb; vertical-align: top }
figure { margin: 1.5em 0 }
img { max-width: 100%; display: block }
figcaption, .note { color: #56616d; font-size: .9em }
</style>
</head>
"""


def write_report(
    validation: Validation,
    emu: Emulator,
    path: Any,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Write the report atomically. An existing file is replaced only if it is an earlier report."""
    target = check_report(path, storage_options)
    page = _page(validation, emu).encode(errors="replace")
    with (
        explained(f"write {target.display}", "Check that there is room."),
        targets.staging(target) as folder,
    ):
        whole = folder.child("whole")
        whole.fs.pipe_file(whole.path, page)
        targets.publish(whole, target)


def check_report(path: Any, storage_options: dict[str, Any] | None = None) -> Location:
    """Raise now if a report could not be written there, rather than after a long pass."""
    plots.matplotlib("figure")
    target = Location.parse(path, storage_options)
    targets.check_outside_models(target)
    fs = target.fs
    mark = _MARK.encode()
    with explained(f"read {target.display}", "Choose another path."):
        if storage.exists(target) and not (
            storage.is_file(target) and fs.cat_file(target.path, start=0, end=len(mark)) == mark
        ):
            raise OverwriteError(
                f"{target.display} exists and is not bigemu's report, so it is left alone. "
                "Choose another path, or remove it yourself."
            )
    if not target.path.lower().endswith((".html", ".htm")):
        raise InputError(f"A report's name must end in .html. Rename {target.display}.")
    return target


def _page(validation: Validation, emu: Emulator) -> str:
    errors = np.nan_to_num([f.normalised_error for f in validation.outputs])
    shown = np.argsort(-errors, kind="stable")[:_MOST_OUTPUTS].tolist()
    fitted = fit_of(emu)
    inputs = summary.html_table(["input", "from", "to"], summary.input_rows(fitted), most=100)
    cut = _note(f"Only the {len(shown)} least accurate outputs are plotted.")
    body = [
        _opening(validation, shown),
        "<h2>Figures</h2>",
        *(summary.html_table(*table, most=200) for table in validation._tables()),
        _note(
            "Normalised error is RMSE over the standard deviation of the training outputs; it "
            "includes the simulator’s own noise. NLPD is the mean negative log predictive "
            "density, and CRPS the continuous ranked probability score: lower is better for both."
        ),
        _rollouts(validation),
        *(_section(validation, emu, index) for index in shown),
        cut if len(shown) < len(errors) else "",
        f"<h2>The model</h2><p>{_safe(summary.describe_model(fitted))}</p>{inputs}",
        *summary.curve_figures(fitted),
        _note(f"Written by bigemu {__version__}."),
    ]
    return _MARK + _HEAD + "\n".join(["<body>", *body, "</body>", "</html>", ""])


def _opening(validation: Validation, shown: list[int]) -> str:
    grade, sentence = validation._graded()
    lines = [f"<p>{_safe(words)}</p>" for words in validation._on_rollouts()]
    for index in shown:
        f = validation.outputs[index]
        accuracy = verdict.accuracy(f)
        coverage = verdict.coverage(f, validation._samples[index].n_rows)
        evidence = _safe(f"{accuracy.evidence} {coverage.evidence}")
        lines.append(f"<p><strong>{_safe(summary.label(f.name))}:</strong> {evidence}</p>")
    return (
        f'<header class="{_GRADES[grade]}"><h1>{_safe(sentence)}</h1>{"".join(lines)}'
        f"{_note(validation._headline() + '.')}</header>"
    )


def _rollouts(validation: Validation) -> str:
    """Return the section that plots the rollouts' error against the horizon, if there are any."""
    if (facts := validation.rollouts) is None:
        return ""

    def draw(ax: Any) -> Any:
        for which in ("worst", "median"):
            errors = np.array(facts[f"{which}_errors"], float)
            ax.plot(facts["horizons"], np.maximum(errors, 1e-16), "o-", label=f"{which} run")
        ax.set(xscale="log", xlabel="steps", ylabel="normalised error of the state")
        ax.set_yscale("linear" if np.isnan(errors).all() else "log")
        ax.legend(frameon=False)
        return ax

    caption = "The error of rollouts against their length. A line ends where its run has diverged."
    return f"<h2>Rollouts</h2>{_figure([draw], caption)}"


def _section(validation: Validation, emu: Emulator, index: int) -> str:
    members = fit_of(emu)
    pool = validation._pools[index]
    sample = validation._samples[index]
    fitted = members.owner(pool.columns[0])
    seen = members.inputs
    inputs = _influential_inputs(fitted)
    names = fitted.schema.input_names
    cell = int(pool.columns[fitted.tally.outputs.std[pool.columns].argmax()])
    point = fitted.schema.spelt(
        plots.typical_point(fitted.model, InputBox(seen.low, seen.high, fitted.model.transform))
    )
    held = ", ".join(f"{summary.label(names[i])} = {summary.value(point[i])}" for i in inputs)
    n = len(sample.X)
    p = len(names)
    sampled = f" The points are a sample of {n:,} rows." if n < sample.n_rows else ""
    some = f" Of {p:,} inputs, the {len(inputs)} with the shortest length scales are shown."
    where = ", in the cell that varies most" if pool.pooled else ""
    others = f". Inputs that are not varied are held at {held}." if p > 1 else ""
    figures = [
        _figure(
            [partial(f, validation, index) for f in (plots.plot_predictions, plots.plot_coverage)],
            f"Predicted against true, and coverage against level. Both should follow the diagonal."
            f"{sampled}",
        ),
        _figure(
            [partial(plots.plot_pit, validation, index)],
            "The probability integral transform: the predicted chance of at most each true value. "
            "It should be flat. Raised ends mean too narrow a distribution, and a slope a bias.",
        ),
        _figure(
            [partial(plots.plot_residuals, validation, emu, i, index) for i in inputs],
            "True less predicted, along each input. The mean should stay near zero, and about 95% "
            "of the rows between the dashed lines." + (some if len(inputs) < p else ""),
            along_inputs=True,
        ),
        _figure(
            [partial(plots.plot_slice, emu, i, cell) for i in inputs],
            f"Slices through the model{where}{others}",
            along_inputs=True,
        ),
    ]
    return f"<h2>{_safe(pool.label)}</h2>{''.join(figures)}"


def _influential_inputs(fitted: Fitted) -> list[int]:
    """Return the varying inputs along which the outputs change fastest, in column order."""
    region = fitted.model.region
    spans = (region.high - region.low) * np.linalg.norm(region.metric.full, axis=1)
    spans = fitted.model.transform.by_input(spans, np.maximum)
    return sorted(int(i) for i in np.argsort(-spans, kind="stable")[:_MOST_INPUTS] if spans[i] > 0)


def _figure(panels: Sequence[Callable[..., Any]], caption: str, along_inputs: bool = False) -> str:
    """Draw the panels, and return them as an HTML figure with a caption.

    The image is SVG, so that the browser's fonts draw the names, whatever their writing system.
    """
    if not panels:
        return ""
    width, height = (3.3, 2.5) if along_inputs else (4.9, 3.7)
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    image = io.BytesIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "bigemu", "font.size": 9.5}
    style |= {"axes.spines.top": False, "axes.spines.right": False}
    with warnings.catch_warnings(), plots.matplotlib("style").context(["default", style]):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = plots.matplotlib("figure").Figure(
            figsize=(width * columns, height * rows), layout="constrained"
        )
        first = None
        automatic = plots.matplotlib("ticker").AutoLocator
        for place, draw in enumerate(panels):
            ax = draw(ax=figure.add_subplot(rows, columns, place + 1, sharey=first))
            if along_inputs and isinstance(ax.xaxis.get_major_locator(), automatic):
                ax.locator_params(axis="x", nbins=4)
            if along_inputs and first is not None:
                ax.get_legend().remove()
                ax.yaxis.label.set_visible(place % columns == 0)
            elif along_inputs:
                first = ax
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    alt = _safe(caption.partition(". ")[0])
    picture = f'<img alt="{alt}" src="{source}">'
    return f"<figure>{picture}<figcaption>{_safe(caption)}</figcaption></figure>"


def _note(words: str) -> str:
    return f'<p class="note">{_safe(words)}</p>'


def _safe(words: str) -> str:
    return escape(text.printable(words))
