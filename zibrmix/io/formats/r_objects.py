"""R's serialised values, as plain data. Code and environments are passed over.

rdata reads the numbers and strings of R's three encodings. The walk over them is ours,
after "Serialization Formats" in R Internals, because rdata's stops at byte code, at
namespaces and at long lists, which stand beside the tables in ordinary files.
"""

import codecs
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from zibrmix.io import sources
from zibrmix.io.contents import require


class _Type(IntEnum):
    SYMBOL, PAIRS, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN = range(1, 9)
    STRING, LOGICAL = 9, 10
    INTEGER, DOUBLE, COMPLEX, STRINGS, DOTS = range(13, 18)
    LIST, EXPRESSION, BYTE_CODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
    ALTREP, PAIRS_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES = range(238, 241)
    SHARED_CALL, NEW_SHARED_CALL = 243, 244
    PERSISTENT, PACKAGE, NAMESPACE, REFERENCE = 247, 248, 249, 255


_CONSTANTS = {241, 242, 250, 251, 252, 253, 254}  # NULL, R's own environments and markers
_LINKED = {_Type.PAIRS, _Type.CLOSURE, _Type.PROMISE, _Type.CALL, _Type.DOTS}
_CALLS_WITH_ATTRIBUTES = {_Type.PAIRS_WITH_ATTRIBUTES, _Type.CALL_WITH_ATTRIBUTES}
_CALLS = {_Type.PAIRS, _Type.CALL, _Type.NEW_SHARED_CALL, *_CALLS_WITH_ATTRIBUTES}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1, _UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15

# A step yields the steps whose results it needs, since R nests deeper than Python recurses.
_Step = Generator["_Step", Any, Any]
_Pairs = list[tuple[Any, Any]]


@dataclass(frozen=True)
class RValue:
    """An array, a list of values or None, with its attributes or slots."""

    contents: Any = None
    attributes: dict[str, "RValue"] = field(default_factory=dict)
    problem: Exception | None = None  # raised only if the value is needed
    is_integer: bool = False  # in R, though an NA makes the array one of floats

    @property
    def data(self) -> Any:
        """The contents, if they could be read."""
        if self.problem:
            raise self.problem
        return self.contents

    def __getitem__(self, name: str) -> "RValue":
        return self.attributes.get(name, RValue())

    def texts(self) -> list[Any]:
        """Return a vector as a list, which is empty for NULL."""
        return [] if self.data is None else list(self.data)

    def inherits(self, *classes: str) -> bool:
        """Tell whether the value has one of these classes."""
        own = self["class"].texts() + self[".S3Class"].texts()
        return any(name in classes for name in own)

    def named(self) -> dict[str, "RValue"]:
        """Return a list's items by name, or else by number."""
        names, items = self["names"].contents, self.texts()
        if names is None:
            names = [str(i + 1) for i in range(len(items))]
        return dict(zip(names, items, strict=True))


def parse_objects(content: bytes, path: Path, encoding: str | None) -> dict[str, RValue]:
    """Return the objects of an RData file by name, or the one of an rds file."""
    require("rdata", "r", path, "an R data file")
    is_workspace = content.startswith(b"RD")
    root = _run(_Reader(memoryview(content)[5 * is_workspace :], path, encoding).item())
    return _by_tag(root) if is_workspace else {"": _as_value(root)}


def _run(step: _Step) -> Any:
    waiting, result = [step], None
    while waiting:
        try:
            waiting.append(waiting[-1].send(result))
            result = None
        except StopIteration as finished:
            waiting.pop()
            result = finished.value
    return result


def _as_value(item: Any) -> RValue:
    return item if isinstance(item, RValue) else RValue()


def _by_tag(pairs: _Pairs | None) -> dict[str, RValue]:
    return {tag: _as_value(item) for tag, item in pairs or ()}


class _Reader:
    """Reads vectors as values, symbols as text, pair lists as lists, the rest as None."""

    def __init__(self, content: memoryview, path: Path, encoding: str | None) -> None:
        from rdata.parser._ascii import ParserASCII
        from rdata.parser._binary import ParserBinary
        from rdata.parser._xdr import ParserXDR

        parser = {"A": ParserASCII, "B": ParserBinary, "X": ParserXDR}[chr(content[0])]
        self.stream = parser(content[2:], expand_altrep=False, altrep_constructor_dict={})
        self.is_ascii = parser is ParserASCII
        native = self.stream.parse_extra_info(self.stream.parse_versions()).encoding
        self.encoding = encoding or _usable_encoding(native)
        self.path = path
        self.references: list[str | None] = []
        self.n_expanded = 0

    def item(self, flags: int | None = None) -> _Step:
        """Read whatever comes next."""
        flags = self.stream.parse_int() if flags is None else flags
        kind = flags & 0xFF
        if kind in _CONSTANTS:
            return None
        if kind == _Type.REFERENCE:
            return self.references[(flags >> 8 or self.stream.parse_int()) - 1]
        if kind == _Type.SYMBOL:
            self.references.append(self._string())
            return self.references[-1]
        if kind in _LINKED:
            return (yield self._pairs(flags))
        if kind == _Type.ALTREP:
            return (yield self._alternative())
        if kind in (_Type.PERSISTENT, _Type.PACKAGE, _Type.NAMESPACE):
            self.stream.parse_int()
            self._strings()
            self.references.append(None)
            return None
        if kind == _Type.ENVIRONMENT:
            self.stream.parse_int()
            self.references.append(None)
            yield self._items(4)  # its parent, frame, hash table and attributes
            return None
        value = yield self._contents(kind)
        if flags & _HAS_ATTRIBUTES:
            value = replace(value, attributes=_by_tag((yield self.item())))
        return value

    def _items(self, n: int) -> _Step:
        items = []
        for _ in range(n):
            items.append((yield self.item()))
        return items

    def _pairs(self, flags: int) -> _Step:
        pairs: _Pairs = []
        while flags & 0xFF in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else None
            pairs.append((tag, (yield self.item())))
            flags = self.stream.parse_int()
        last = yield self.item(flags)
        return pairs if last is None else [*pairs, (None, last)]

    def _contents(self, kind: int) -> _Step:
        if kind in (_Type.LOGICAL, _Type.INTEGER):
            return self._whole_numbers(kind)
        if kind == _Type.DOUBLE:
            return RValue(self.stream.parse_double_array())
        if kind == _Type.STRINGS:
            return self._strings()
        if kind == _Type.LIST:
            items = yield self._items(self.stream.parse_int())
            return RValue([_as_value(item) for item in items])
        if kind == _Type.EXPRESSION:
            yield self._items(self.stream.parse_int())
        elif kind == _Type.COMPLEX:
            self.stream.parse_complex_array()
        elif kind == _Type.RAW and self.is_ascii:
            for _ in zip(range(self.stream.parse_int()), self.stream.file, strict=False):
                pass  # a line for each byte
        elif kind in (_Type.RAW, _Type.SPECIAL, _Type.BUILTIN, _Type.STRING):
            if (length := self.stream.parse_int()) >= 0:
                self.stream.parse_string(length)
        elif kind in (_Type.POINTER, _Type.WEAK_REFERENCE):
            self.references.append(None)
            yield self._items(2 if kind == _Type.POINTER else 0)
        elif kind == _Type.BYTE_CODE:
            self.stream.parse_int()
            yield self._byte_code()
        elif kind != _Type.S4:
            raise ValueError(f"R has no type {kind}")
        return RValue()

    def _whole_numbers(self, kind: int) -> RValue:
        values = self.stream.parse_nullable_int_array()
        if kind == _Type.LOGICAL:
            values = values.astype(bool)
        if np.ma.is_masked(values):
            values = values.astype(object if kind == _Type.LOGICAL else float)
            values = values.filled(np.nan)
        return RValue(np.asarray(values), is_integer=kind == _Type.INTEGER)

    def _string(self) -> str | None:
        flags, length = self.stream.parse_int(), self.stream.parse_int()
        if length < 0:
            return None
        marked = "cp1252" if flags & _LATIN_1 else "utf-8" if flags & _UTF_8 else None
        encoded = self.stream.parse_string(length)
        return encoded.decode(marked or self.encoding, "surrogateescape")

    def _strings(self) -> RValue:
        texts = [self._string() for _ in range(self.stream.parse_int())]
        try:
            "".join(filter(None, texts)).encode()
        except UnicodeError as error:
            return RValue(np.array(texts, dtype=object), problem=error)
        return RValue(np.array(texts, dtype=object))

    def _byte_code(self) -> _Step:
        yield self.item()
        for _ in range(self.stream.parse_int()):
            kind = self.stream.parse_int()
            yield self._byte_code() if kind == _Type.BYTE_CODE else self._constant(kind)

    def _constant(self, kind: int) -> _Step:
        """Pass over a constant of byte code, where calls have a layout of their own."""
        while kind in _CALLS:
            if kind == _Type.NEW_SHARED_CALL:
                self.stream.parse_int()
                kind = self.stream.parse_int()
            yield self._items(2 if kind in _CALLS_WITH_ATTRIBUTES else 1)
            yield self._constant(self.stream.parse_int())
            kind = self.stream.parse_int()
        if kind == _Type.SHARED_CALL:
            self.stream.parse_int()
        else:
            yield self.item()

    def _alternative(self) -> _Step:
        """Spell out a vector that R stores in short, as it does 1:n."""
        about, state, attributes = yield self._items(3)
        name = about[0][1]
        if name in ("compact_intseq", "compact_realseq"):
            value = self._sequence(state, is_whole=name == "compact_intseq")
        elif name.startswith("wrap_"):
            value = state.data[0] if isinstance(state, RValue) else state[0][1]
        elif name == "deferred_string":
            (_, numbers), (_, penalty) = state
            value = numbers if numbers.problem else _as_strings(numbers, penalty.data[0])
        else:
            value = RValue(problem=NotImplementedError(f"a vector of R's class {name}"))
        return replace(value, attributes=_by_tag(attributes))

    def _sequence(self, state: RValue, is_whole: bool) -> RValue:
        length, start, step = state.data
        total = self.n_expanded + int(length)
        try:
            sources.check_size(self.path, 8 * total, total)
        except ValueError as error:
            return RValue(np.empty(0), problem=error)
        self.n_expanded = total
        stop = start + step * length
        return RValue(np.arange(start, stop, step, dtype=np.int32 if is_whole else float))


def _usable_encoding(native: str | None) -> str:
    """Return the encoding of the session that wrote a file, where that says anything."""
    try:
        name = codecs.lookup(native or "utf-8").name
    except LookupError:
        return "utf-8"
    return "utf-8" if name == "ascii" else name


def _as_strings(numbers: RValue, penalty: int) -> RValue:
    """Do R's ``as.character``: 15 digits, with an exponent if that is shorter."""
    is_whole = numbers.is_integer or numbers.data.dtype.kind == "i"

    def written(number: float) -> str | None:
        if np.isnan(number):
            return None
        if np.isinf(number):
            return "Inf" if number > 0 else "-Inf"
        rounded = float(f"{number:.15g}")
        # Without an exponent, R writes every digit before the point.
        fixed = (
            f"{number:.0f}"
            if abs(number) >= 1e15
            else np.format_float_positional(rounded, trim="-")
        )
        scientific = np.format_float_scientific(rounded, trim="-").replace(".e", "e")
        return fixed if is_whole or len(fixed) <= len(scientific) + penalty else scientific

    return RValue(np.array([written(number) for number in numbers.data], dtype=object))
