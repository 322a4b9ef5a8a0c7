"""A fitted model as a few lines of HTML, and the small tables that every result is shown in."""

from collections.abc import Sequence
from html import escape

import numpy as np

from bigemu.data.schema import Quantity
from bigemu.maths.kernels import kernel_name
from bigemu.store.fitted import Fitted, note_on_levels
from bigemu.text import count, figure, percent, printable

MOST_ROWS = 12  # of a table: more show more, and take more of a notebook
_LONGEST_NAME = 60  # longer tells more names apart, and widens tables and plots
TableRows = Sequence[Sequence[str]]


def label(name: str, units: str | None = None) -> str:
    """A name from the user's data, made short and printable."""
    text = f"{name} [{units}]" if units else name
    text = text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"
    return printable(text)


def span(low: float, high: float) -> tuple[str, str]:
    """The ends of a range, with enough digits to tell them apart."""
    digits = 3 + int(np.log10(max(1, abs(low) / (high - low)))) if high > low else 6
    return figure(low, digits), figure(high, digits)


def html_table(
    header: Sequence[str], rows: TableRows, left: Sequence[int] = (0,), most: int = MOST_ROWS
) -> str:
    """The columns in `left` hold words; the rest are set to the right."""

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
    """The classes keep Jupyter from reading dollar signs in names as TeX."""
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f'<p style="margin-bottom:.4em"><strong>{escape(title)}</strong> {escape(text)}</p>'
        '<div style="display:flex;flex-wrap:wrap;gap:0 3em">'
        f"{''.join(f'<div>{table}</div>' for table in tables)}</div></div>"
    )


def model_html(fitted: Fitted) -> str:
    judged = "leave-one-out RMSE" if fitted.exact else "held-out RMSE"
    header = ["output", judged, "normalised error", "95% coverage"]
    calibrated = fitted.model.variance == "calibrated"  # the coverage kept is of those intervals
    width = len(header) if calibrated else -1
    return html_card(
        "bigemu emulator.",
        " ".join(filter(None, [describe_model(fitted), note_on_levels(fitted.summary())])),
        html_table(["input", "from", "to"], input_rows(fitted)),
        html_table(header[:width], [row[:width] for row in _output_rows(fitted)]),
    )


def describe_model(fitted: Fitted) -> str:
    facts, networks = fitted.summary(), fitted.model.mixture.networks
    components = fitted.model.coding.components
    kernels = dict.fromkeys(kernel_name(network.basis.kernel) for network in networks)
    parts = [
        "a learned trend" if fitted.has_learned_trend else "",
        "a centre on every row" if fitted.exact else f"{facts['n_centers']:,} centres",
        f"{facts['n_patches']:,} patches" if facts["n_patches"] else "",
        f"{' and '.join(kernels)} {'kernels' if len(kernels) > 1 else 'kernel'}",
        "" if components is None else count(len(components), "principal component"),
        f"{fitted.model.variance} variance",
    ]
    dropped = f" ({facts['n_dropped']:,} more dropped)" if facts["n_dropped"] else ""
    return f"Fitted to {facts['n_rows']:,} rows{dropped}: {', '.join(filter(None, parts))}."


def input_rows(fitted: Fitted) -> TableRows:
    schema, seen = fitted.schema, fitted.tally.inputs
    scales = map(fitted.model.transform.scale_of, range(len(seen.low)))
    units = [q.units for q in schema.inputs for _ in range(q.size)]
    return [
        [label(name, unit) + (f" ({scale})" if scale else ""), *span(low, high)]
        for name, unit, scale, low, high in zip(
            schema.input_names, units, scales, seen.low, seen.high, strict=True
        )
    ]


def _output_rows(fitted: Fitted) -> TableRows:
    """The cells of a large field are pooled."""
    coding, scores, rows, start = fitted.model.coding, fitted.scores, [], 0
    outputs = fitted.schema.outputs
    if len(coding.live) <= MOST_ROWS:
        outputs = tuple(
            Quantity(q.cell_name(cell), units=q.units) for q in outputs for cell in range(q.size)
        )
    for q in outputs:
        cells = start + np.flatnonzero(coding.live[start : start + q.size])
        start += q.size
        name = label(q.name, q.units) + (f" {q.shape}" if q.shape else "")
        if not len(cells):
            rows.append([name, "-", "-", "-"])
            continue
        error = np.sqrt(np.square(scores.rmse[cells]).mean())
        spread = np.sqrt(np.square(fitted.tally.outputs.std[cells]).mean())
        share = figure(error / spread if spread else np.nan)
        if coding.log_outputs[cells].all():
            name += " (log)"
        rows.append([name, figure(error), share, percent(scores.coverage[cells].mean())])
    return rows
