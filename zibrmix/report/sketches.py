"""Small plots of data with a fit, as shapes for SVG. A page can hold hundreds."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix.families.supports import PROPORTIONS
from zibrmix.report.plots import jitter

# The plotting area, within the view box of templates/sketch.html.
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 332, 26, 172
_MOST_DISTINCT = 8  # values of x that are shown as they are, without bins
_N_BINS = 6
_CHARACTERS_ACROSS = 44
_PROPORTION_TICKS = (*(10.0**power for power in range(-12, 0)), 0.5, 0.9, 0.99, 0.9999)

Fits = dict[int, tuple[Array, Array]]  # by colour: pixels, and the fitted values there
Ticks = list[tuple[int, str]]


@dataclass(frozen=True)
class Axis:
    """Where each sample stands, left to right, and its colour."""

    label: str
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


@dataclass
class Sketch:
    """One panel."""

    title: str
    axis: Axis
    ticks: Ticks
    layers: list[Layer] = field(default_factory=list)
    guide: int | None = None  # the height of a ratio of 1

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
    return Axis(label, pixels, bins, colours, ticks, 0, (low, high))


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
    return Axis(label, pixels, codes, lanes, ticks, max(round(0.8 * width), 2))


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


def _proportion_ticks(low: float, high: float, unit: float | None) -> Ticks:
    marks = np.array([p for p in _PROPORTION_TICKS if low <= logit(p) <= high])
    if len(marks) < 2:
        rounded = [
            float(f"{expit(value):.2g}") for value in np.linspace(low, high, 5)[1:-1]
        ]
        marks = np.array([p for p in rounded if low <= logit(p) <= high])
    ticks: Ticks = []
    for mark, y in zip(marks, _scaled(logit(marks), low, high, _BOTTOM, _TOP), strict=True):
        if not ticks or ticks[-1][0] - y >= 14:
            ticks.append((round(y), f"{unit * mark:g}" if unit else f"{100 * mark:g}%"))
    return ticks


def abundance_sketch(
    axis: Axis, y: Array, fits: Fits, title: str, unit: float | None = None
) -> Sketch | None:
    """Draw the proportions between 0 and 1 on the logit scale, if there are any.

    With a ``unit``, they are labelled as amounts: so many times that.
    """
    inside = PROPORTIONS.is_interior(y)
    if not inside.any():
        return None
    logits = logit(y)
    groups = {c: inside & (axis.colours == c) for c in np.unique(axis.colours[inside])}
    shown = np.concatenate([logits[inside], *(means for _, means in fits.values())])
    low, high = np.nanmin(shown) - 0.3, np.nanmax(shown) + 0.3
    sketch = Sketch(title, axis, _proportion_ticks(low, high, unit))
    for colour, rows in groups.items():
        x, means = fits[colour]
        points = _dots(axis.pixels[rows], _scaled(logits[rows], low, high, _BOTTOM, _TOP))
        fit = _fit_path(axis, x, _scaled(means, low, high, _BOTTOM, _TOP))
        sketch.layers.append(Layer(colour, points, fit))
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


def ratio_sketch(
    title: str, axis: Axis, x: Array, logs: Array, shown: tuple[float, float]
) -> Sketch:
    """Draw log ratios: ``logs`` has rows of estimates, interval limits and band limits."""
    across, (low, high) = axis.place(x), shown
    down = _scaled(logs.clip(low, high), low, high, _BOTTOM, _TOP)
    base = 2.0 if high - low < 4.5 else 10.0
    powers = np.arange(np.ceil(low / np.log(base)), high / np.log(base))
    heights = _scaled(np.r_[0, powers * np.log(base)], low, high, _BOTTOM, _TOP).round()
    ticks = [(int(y), f"{base**k:g}") for y, k in zip(heights[1:], powers, strict=True)]
    areas = tuple(
        _fit_path(axis, np.r_[across, across[::-1]], np.r_[down[k], down[k + 1, ::-1]])
        for k in (1, 3)
    )
    layer = Layer(0, _dots(across, down[0]), _fit_path(axis, across, down[0]), areas)
    return Sketch(title, axis, ticks, [layer], int(heights[0]))
