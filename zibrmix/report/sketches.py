"""Small plots of data with a fit, as shapes for SVG. A page can hold hundreds."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix.report.plots import jitter

# The plotting area, within the view box of templates/sketch.html.
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 332, 26, 172
_MOST_DISTINCT = 8  # values of x that are shown as they are, without bins
_N_BINS = 6
_MOST_TRAJECTORIES = 60
_CHARACTERS_ACROSS = 44
_PROPORTION_TICKS = (*(10.0**power for power in range(-12, 0)), 0.5, 0.9, 0.99, 0.9999)

Fits = dict[int, tuple[Array, Array]]  # by colour: pixels, and the fitted values there
Ticks = list[tuple[int, str]]


@dataclass(frozen=True)
class Axis:
    """Where each sample stands, left to right, and its colour."""

    label: str
    places: Array  # its value, or its level's position
    pixels: Array
    bins: Array  # samples of a bin and a colour are averaged together
    colours: Array
    ticks: Ticks
    mark_width: int  # of the fit's mark at each level; 0 joins the bins by a line
    span: tuple[float, float] = (0, 1)  # of a number's values

    def place(self, values: Array) -> Array:
        """Return the pixels of a number's values."""
        return _scaled(values, *self.span, _LEFT + 10, _RIGHT - 10)


@dataclass
class Layer:
    """The SVG paths of one colour."""

    colour: int
    points: str
    fit: str
    areas: tuple[str, ...] = ()
    thin: str = ""  # each subject's trajectory, or intervals that have only one limit
    arrows: str = ""  # at the edge, for values beyond it


@dataclass
class Sketch:
    """One panel."""

    title: str
    axis: Axis
    ticks: Ticks
    layers: list[Layer] = field(default_factory=list)
    guide: int | None = None  # the height of no effect

    @property
    def has_fit(self) -> bool:
        """Whether any fitted value is drawn."""
        return any(layer.fit for layer in self.layers)


def _scaled(values: Array, low: float, high: float, start: int, end: int) -> Array:
    return start + (values - low) / ((high - low) or 1) * (end - start)


def numeric_axis(label: str, values: Array, colours: Array) -> Axis:
    """Lay out samples by a number."""
    low, high = values.min(), values.max()
    distinct, bins = np.unique(values, return_inverse=True)
    pixels = _scaled(values, low, high, _LEFT + 10, _RIGHT - 10)
    if len(distinct) > _MOST_DISTINCT:
        edges = np.quantile(values, np.arange(1, _N_BINS) / _N_BINS)
        bins = np.searchsorted(edges, values)
    else:
        pixels = pixels + jitter(len(values), 8)
    marks = np.asarray(MaxNLocator(5).tick_values(low, high))
    marks = marks[(low <= marks) & (marks <= high)]
    places = _scaled(marks, low, high, _LEFT + 10, _RIGHT - 10)
    ticks = [(round(x), f"{mark:g}") for x, mark in zip(places, marks, strict=True)]
    return Axis(label, values, pixels, bins, colours, ticks, 0, (low, high))


def level_axis(label: str, codes: Array, levels: list[str], colours: Array | None) -> Axis:
    """Lay out samples by level, with any colours side by side within each."""
    slot = (_RIGHT - _LEFT) / len(levels)
    lanes = np.zeros(len(codes), dtype=int) if colours is None else colours
    width = 0.8 * slot / (lanes.max() + 1)
    centres = _LEFT + slot * (codes + 0.1) + width * (lanes + 0.5)
    step = -(-len(levels) // 10)
    room = _CHARACTERS_ACROSS * step // len(levels)
    ticks = [
        (round(_LEFT + slot * (k + 0.5)), _shortened(levels[k], room))
        for k in range(0, len(levels), step)
    ]
    pixels = centres + jitter(len(codes), 0.6 * width)
    return Axis(label, codes, pixels, codes, lanes, ticks, max(round(0.8 * width), 2))


def _shortened(text: str, room: int) -> str:
    return text if len(text) <= room else f"{text[: room - 1]}\N{HORIZONTAL ELLIPSIS}"


def binned_fits(axis: Axis, rows: Array, fitted: Array) -> Fits:
    """Average some rows' fitted values by colour and bin."""
    colours = np.unique(axis.colours[rows])
    return {c: _bin_means(axis, rows & (axis.colours == c), fitted) for c in colours}


def _bin_means(axis: Axis, rows: Array, values: Array) -> tuple[Array, Array]:
    _, bins, sizes = np.unique(axis.bins[rows], return_inverse=True, return_counts=True)
    return (
        np.bincount(bins, axis.pixels[rows]) / sizes,
        np.bincount(bins, values[rows]) / sizes,
    )


def _dots(x: Array, y: Array) -> str:
    """Write points as one path of empty strokes, whose round caps are the dots."""
    pixels = np.column_stack([x, y]).round().astype(int).tolist()
    return "".join(dict.fromkeys(f"M{across} {down}h0" for across, down in pixels))


def _fit_path(axis: Axis, x: Array, y: Array) -> str:
    if not len(y) or not np.isfinite(y).all():
        return ""
    pairs = list(zip(x, y, strict=True))
    if axis.mark_width or len(pairs) == 1:
        width = axis.mark_width or 12
        return "".join(f"M{a - width / 2:.0f} {b:.1f}h{width}" for a, b in pairs)
    return "M" + "L".join(f"{a:.0f} {b:.1f}" for a, b in pairs)


def _proportion_ticks(low: float, high: float, unit: float) -> Ticks:
    marks = np.array([p for p in _PROPORTION_TICKS if low <= logit(p) <= high])
    if len(marks) < 2:
        rounded = [
            float(f"{expit(value):.2g}") for value in np.linspace(low, high, 5)[1:-1]
        ]
        marks = np.array([p for p in rounded if low <= logit(p) <= high])
    ticks: Ticks = []
    for mark, y in zip(marks, _scaled(logit(marks), low, high, _BOTTOM, _TOP), strict=True):
        if not ticks or ticks[-1][0] - y >= 14:
            ticks.append(
                (round(y), f"{unit * mark:g}" if unit != 1 else f"{100 * mark:g}%")
            )
    return ticks


def _plain_ticks(low: float, high: float) -> Ticks:
    marks = np.asarray(MaxNLocator(4).tick_values(low, high))
    marks = marks[(low <= marks) & (marks <= high)]
    heights = _scaled(marks, low, high, _BOTTOM, _TOP)
    return [(round(y), f"{mark:g}") for y, mark in zip(heights, marks, strict=True)]


def _trajectories(axis: Axis, rows: Array, y: Array, subjects: Array) -> str:
    """Join each subject's successive points. A zero has none, and breaks the line."""
    order = np.flatnonzero(rows)[np.lexsort((axis.places[rows], subjects[rows]))]
    x, y, own, places = axis.pixels[order], y[order], subjects[order], axis.places[order]
    is_repeated = (own[1:] == own[:-1]) & (places[1:] == places[:-1])
    if is_repeated.mean() > 0.2 or len(set(own)) > _MOST_TRAJECTORIES:
        return ""
    goes_on = np.r_[False, (own[1:] == own[:-1]) & ~np.isnan(y[:-1])]
    steps = zip(goes_on, x, y, strict=True)
    return "".join(
        f"{'ML'[int(on)]}{a:.0f} {b:.0f}" for on, a, b in steps if not np.isnan(b)
    )


def abundance_sketch(
    axis: Axis, values: Array, fits: Fits, title: str, unit: float | None, subjects: Array
) -> Sketch | None:
    """Draw the values that are not NaN, if there are any.

    They are logits of shares of the ``unit``, which is 1 for proportions; or, without a
    unit, plain numbers.
    """
    if not (inside := ~np.isnan(values)).any():
        return None
    shown = np.concatenate([values[inside], *(means for _, means in fits.values())])
    margin = 0.3 if unit else 0.05 * np.ptp(values[inside])
    low, high = np.nanmin(shown) - margin, np.nanmax(shown) + margin
    ticks = _proportion_ticks(low, high, unit) if unit else _plain_ticks(low, high)
    sketch, heights = Sketch(title, axis, ticks), _scaled(values, low, high, _BOTTOM, _TOP)
    for colour in np.unique(axis.colours[inside]):
        (x, means), own = fits[colour], axis.colours == colour
        points = _dots(axis.pixels[own & inside], heights[own & inside])
        fit = _fit_path(axis, x, _scaled(means, low, high, _BOTTOM, _TOP))
        thin = _trajectories(axis, own, heights, subjects) if own.sum() > 1 else ""
        sketch.layers.append(Layer(colour, points, fit, thin=thin))
    return sketch


def presence_sketch(axis: Axis, y: Array, fits: Fits) -> Sketch:
    """Draw the share of samples with the taxon, bin by bin."""

    def height(shares: Array) -> Array:
        return _scaled(shares, 0, 1, _BOTTOM - 6, _TOP + 4)

    heights = height(np.array([0, 0.5, 1])).round().astype(int).tolist()
    ticks = list(zip(heights, ["0%", "50%", "100%"], strict=True))
    sketch = Sketch("Samples where present", axis, ticks)
    for colour in np.unique(axis.colours):
        rows = axis.colours == colour
        x, shares = _bin_means(axis, rows, y > 0)
        fit = _fit_path(axis, fits[colour][0], height(fits[colour][1]))
        sketch.layers.append(Layer(colour, _dots(x, height(shares)), fit))
    return sketch


def _runs(mask: Array) -> list[Array]:
    """Return the positions of each run of true values."""
    known = np.flatnonzero(mask)
    return np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(known) else []


def _arrows(x: Array, y: Array, signs: Array, size: int = 4) -> str:
    """Write triangles whose tips stand at some points, and point up or down."""
    tips = zip(x, y, signs * 2 * size, strict=True)
    return "".join(f"M{a:.0f} {b:.0f}l{size} {d:.0f}h{-2 * size}z" for a, b, d in tips)


def effect_sketch(
    title: str,
    axis: Axis,
    x: Array,
    effects: Array,
    shown: tuple[float, float],
    as_ratios: bool,
) -> Sketch:
    """Draw a curve: ``effects`` has rows of estimates, interval limits and band limits."""
    across, (low, high) = axis.place(x), shown
    down = _scaled(effects.clip(low, high), low, high, _BOTTOM, _TOP)
    ticks = _plain_ticks(low, high)
    if as_ratios:
        base = 2.0 if high - low < 4.5 else 10.0
        powers = np.arange(np.ceil(low / np.log(base)), high / np.log(base))
        heights = _scaled(powers * np.log(base), low, high, _BOTTOM, _TOP).round()
        ticks = [(int(y), f"{base**k:g}") for y, k in zip(heights, powers, strict=True)]
    areas, is_shaded = [], np.zeros(len(x), dtype=bool)
    for k in (1, 3):
        for run in _runs(np.isfinite(effects[k]) & np.isfinite(effects[k + 1])):
            if len(run) > 1:
                edge = np.r_[down[k, run], down[k + 1, run[::-1]]]
                areas.append(_fit_path(axis, np.r_[across[run], across[run[::-1]]], edge))
                is_shaded[run] = True
    bare = zip(across[~is_shaded], *down[1:3, ~is_shaded], strict=True)
    inside = (low <= effects[0]) & (effects[0] <= high)
    layer = Layer(
        0,
        _dots(across[inside], down[0, inside]),
        "".join(
            _fit_path(axis, across[r], down[0, r]) for r in _runs(inside) if len(r) > 1
        ),
        tuple(areas),
        "".join(f"M{a:.0f} {b:.0f}V{c:.0f}" for a, b, c in bare),
        _arrows(across[~inside], down[0, ~inside], np.sign(effects[0, ~inside])),
    )
    guide = round(_scaled(np.zeros(1), low, high, _BOTTOM, _TOP)[0])
    return Sketch(title, axis, ticks, [layer], guide)


@dataclass(frozen=True)
class Spark:
    """A curve that fits in a line of a table, as paths in a box of 80 by 20."""

    line: str
    marks: str
    arrows: str


def spark(x: Array, effects: Array, is_marked: Array) -> Spark:
    """Draw effects about a line of no effect, in the middle."""
    is_finite = np.isfinite(effects)
    edge = abs(effects[is_finite]).max(initial=1e-300)
    across = _scaled(x, x.min(), x.max(), 3, 77)
    down = _scaled(effects.clip(-edge, edge), -edge, edge, 18, 2)
    line = "M" + "L".join(f"{a:.0f} {b:.1f}" for a, b in zip(across, down, strict=True))
    arrows = _arrows(across[~is_finite], down[~is_finite], np.sign(effects[~is_finite]), 2)
    return Spark(
        line, _dots(across[is_marked & is_finite], down[is_marked & is_finite]), arrows
    )
