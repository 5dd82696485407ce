"""Self-contained HTML pages. Importing this module loads Matplotlib."""

import base64
import io
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from zibrmix import __version__
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import list_hypotheses, marginality_texts
from zibrmix.inference.hypotheses.units import too_few_texts
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.inference.intervals.tables import effect_sizes
from zibrmix.inference.score.tests import score_test_terms
from zibrmix.report import plots
from zibrmix.report.curves import plot_effects
from zibrmix.report.document import Summary, format_cell
from zibrmix.report.methods import fit_paragraph, papers_cited
from zibrmix.report.ratios import (
    curve_story,
    effect_text,
    list_curves,
    measure_titles,
    single_ratios,
)
from zibrmix.report.residuals import plot_residuals


def render(template: str, **content: Any) -> str:
    """Fill a template; all text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("zibrmix.report"), autoescape=True, trim_blocks=True
    )
    return environment.get_template(template).render(
        content, version=__version__, cell=format_cell
    )


def image(figure: Figure) -> str:
    """Return a figure as a data URL. In SVG, the browser's fonts draw any script."""
    output = io.BytesIO()
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "zibrmix"}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            output,
            format="svg",
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(output.getvalue()).decode()}"


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def fit_page(
    fit: Fit, summary: Summary, terms: str | Sequence[str] | None, requests: Requests
) -> str:
    """Lay out one fit: its summary, tests, effects, residuals and methods."""
    tests = score_test_terms(fit, terms).reset_index()
    hypotheses = list_hypotheses(fit.spec, terms)
    effects, contrasts = effect_sizes(fit, terms, requests, 0.05)
    forest = _figure(7, 1 + 0.3 * fit.is_coefficient.sum())
    plots.plot_coefficients(fit, forest.add_subplot(), 0.05, False, False)
    residuals = plot_residuals(fit, _figure(9, 4), None, 250, 0)
    curves, picture = list_curves(contrasts), None
    if any(curve.rows(effects)["estimate"].notna().any() for curve in curves):
        figure = _figure(9, 3.3 * len(curves))
        picture = image(plot_effects(fit.spec, effects, contrasts, None, figure, 0.05))
    paragraph = fit_paragraph(fit, hypotheses, contrasts)
    singles = single_ratios(fit.spec, effects, contrasts)
    return render(
        "fit.html",
        summary=summary,
        cautions=[
            *too_few_texts(fit.spec, fit.data, hypotheses),
            *marginality_texts(fit.spec, hypotheses),
        ],
        tests=list(tests.itertuples()),
        effects=list(singles.itertuples()),
        hides_bases=len(singles) < len(effects) and not curves,
        titles=measure_titles(fit.spec, fit.data.y),
        stories=[text for c in curves for text in curve_story(fit.spec, c, effects)],
        curves=picture,
        effect_text=partial(effect_text, fit.spec),
        size="ratio" if fit.layout.family.has_ratios else "difference",
        forest=image(forest),
        residuals=image(residuals),
        methods=paragraph,
        papers=papers_cited(paragraph),
    )
