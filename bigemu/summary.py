"""The HTML summary of a fitted model, and the small tables in which every result is shown."""

from collections.abc import Sequence
from html import escape
from itertools import compress
from typing import Any

import numpy as np

from bigemu.maths.kernels import kernel_name
from bigemu.runtime.curves import curve_svg
from bigemu.store.fitted import notes_on_figures
from bigemu.store.members import Members
from bigemu.store.pooling import make_pools
from bigemu.text import count, figure, listed, percent, printable

# The most rows shown in a table. More would show more, but take more room in a notebook.
MOST_ROWS = 12
# The most characters shown of a name. More tell more names apart, but widen tables and plots.
_LONGEST_NAME = 60
# The most learning curves shown. More would cover more members, but take more room.
_MOST_CURVES = 4
TableRows = Sequence[Sequence[str]]


def label(name: str, units: str | None = None) -> str:
    """Return a name from the user's data, with its units, shortened and made printable."""
    text = f"{name} [{units}]" if units else name
    text = text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"
    return printable(text)


def value(of_input: float | str, digits: int = 4) -> str:
    return label(of_input) if isinstance(of_input, str) else figure(of_input, digits)


def span(low: Any, high: Any) -> tuple[str, str]:
    """Format the two ends of a range, with enough digits to tell them apart."""
    if isinstance(low, str):
        return label(low), label(high)
    digits = 3 + int(np.log10(max(1, abs(low) / (high - low)))) if high > low else 6
    return figure(low, digits), figure(high, digits)


def html_table(
    header: Sequence[str], rows: TableRows, left: Sequence[int] = (0,), most: int = MOST_ROWS
) -> str:
    """Return an HTML table. The columns in `left` align left, and the others right."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "".join(
            f'<{tag} style="text-align:{"left" if i in left else "right"}">'
            f"{escape(printable(cell))}</{tag}>"
            for i, cell in enumerate(cells)
        )

    if len(rows) > most:
        rows = [*rows[:most], [f"and {len(rows) - most:,} more"]]
    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    return f"<table><thead><tr>{line('th', header)}</tr></thead><tbody>{body}</tbody></table>"


def html_card(title: str, text: str, *tables: str) -> str:
    """Return a title, a line of text and some tables as one block of HTML.

    Its CSS classes keep Jupyter from reading dollar signs in names as TeX.
    """
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f'<p style="margin-bottom:.4em"><strong>{escape(title)}</strong> {escape(text)}</p>'
        '<div style="display:flex;flex-wrap:wrap;gap:0 3em">'
        f"{''.join(f'<div>{table}</div>' for table in tables)}</div></div>"
    )


def model_html(members: Members) -> str:
    rmse_title = "leave-one-out RMSE" if all(f.exact for f in members) else "held-out RMSE"
    header = ["output", rmse_title, "normalised error", "95% coverage"]
    # A fit records only the coverage of the calibrated intervals, so omit it for other variances.
    width = len(header) if members.fits[0].model.variance == "calibrated" else -1
    return html_card(
        "bigemu emulator.",
        " ".join([describe_model(members), *notes_on_figures(members.summary())]),
        html_table(["input", "from", "to"], input_rows(members)),
        html_table(header[:width], [row[:width] for row in _output_rows(members)]),
        *curve_figures(members),
    )


def curve_figures(members: Members) -> list[str]:
    """Return an HTML figure of the learning curve of each member that has one."""
    figures = []
    for fitted in members:
        if picture := curve_svg(fitted.decisions.curve):
            names = list(compress(fitted.schema.output_names, fitted.model.live))
            whose = f" for {listed(names, 3, label)}" if len(members) > 1 else ""
            caption = (
                f"The normalised error of the neural network{whose} on unseen rows, after any "
                "transforms. It may rise when the learning rate restarts."
            )
            figures.append(
                f'<figure style="margin:1em 0;max-width:420px">{picture}'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )
    return figures[:_MOST_CURVES]


def describe_model(members: Members) -> str:
    facts = members.summary()
    fitted = members.fits[0]
    components = fitted.model.coding.components
    networks = (network for f in members for network in f.model.mixture.networks)
    kernels = dict.fromkeys(kernel_name(network.basis.kernel) for network in networks)
    names = facts.get("shaped_outputs")
    parts = [
        f"{len(members)} sets of outputs with different gaps" if len(members) > 1 else "",
        f"a baseline from {count(n, 'cheap row')}" if (n := facts.get("n_cheap_rows")) else "",
        "a learned trend" if any(f.has_learned_trend for f in members) else "",
        "a centre on every row"
        if all(f.exact for f in members)
        else f"{facts['n_centers']:,} centres",
        f"{facts['n_patches']:,} patches" if facts["n_patches"] else "",
        f"{' and '.join(kernels)} {'kernels' if len(kernels) > 1 else 'kernel'}",
        "" if components is None else count(len(components), "principal component"),
        f"{fitted.model.variance} variance",
        f"a learned distribution for {listed(names, 3, label)}" if names else "",
    ]
    dropped = f" ({facts['n_dropped']:,} more dropped)" if facts["n_dropped"] else ""
    return f"Fitted to {facts['n_rows']:,} rows{dropped}: {', '.join(filter(None, parts))}."


def input_rows(members: Members) -> TableRows:
    schema = members.schema
    seen = members.inputs
    scales = map(members.model.transform.scale_of, range(len(seen.low)))
    units = [q.units for q in schema.inputs for _ in range(q.size)]
    return [
        [label(name, unit) + (f" ({scale})" if scale else ""), *span(*ends)]
        for name, unit, scale, ends in zip(
            schema.input_names,
            units,
            scales,
            schema.spelt(np.array([seen.low, seen.high])).T,
            strict=True,
        )
    ]


def _output_rows(members: Members) -> TableRows:
    """Return a row of held-out figures for each output. Many outputs share a row."""
    model = members.model
    rmse = members.merged(lambda f: f.scores.rmse)
    std = members.merged(lambda f: f.tally.outputs.std)
    coverage = members.merged(lambda f: f.scores.coverage)
    rows = []
    for pool in make_pools(members.schema.outputs, model.live, std):
        name = label(pool.name, pool.units) + (f" ({len(pool.columns):,} pooled)" * pool.pooled)
        scale, *others = set(map(model.output_transform.scale_of, pool.columns.tolist()))
        if scale and not others:
            name += f" ({scale})"
        error = float(np.sqrt(pool.relative(np.square(rmse))))
        rows.append(
            [name, figure(pool.rms(rmse)), figure(error), percent(float(pool.mean(coverage)))]
        )
    return rows
