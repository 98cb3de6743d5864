"""Quantities such as "2000 mAh * 3.7 V", to numbers in joules, watts and seconds.

pint knows the units. The arithmetic is read here, since pint's own reader takes "1,5 J" for 15 J
and "1 / 10 min" for 6 seconds.
"""

import functools
import math
import re
import reprlib
import unicodedata
from typing import Any, NamedTuple

from esjax.arrays import checks


class Dimension(NamedTuple):
    """What a field measures."""

    name: str
    unit: str  # that of the number which `parse` gives
    example: str


ENERGY = Dimension("an energy", "J", '"35 mJ" or "2000 mAh * 3.7 V"')
POWER = Dimension("a power", "W", '"0.02 mW" or "6 uA * 3.3 V"')
TIME = Dimension("a time", "s", '"10 min"')
RATE = Dimension("a rate", "1/s", '"6 / hour"')
DECAY = Dimension("a share in a time", "1/s", '"3 % / month"')
SHARE = Dimension("a share", "", '"80 %"')
PER_ENERGY = Dimension("an amount for each joule", "1/J", '"2 / J"')
IRRADIANCE = Dimension("a power on an area", "W/m^2", '"W/m2"')
IRRADIATION = Dimension("an energy on an area", "J/m^2", '"J/cm2"')

_LONGEST = 200
_CAPACITOR = re.compile(r"(.+?),? (?:from|between) (.+?) (?:down to|to|and) (.+)")
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WORD = r"[^\W\d]+|%"
_SPELLINGS = (
    ("\u2212", "-"),
    (r"\*\*", "^"),
    (r"[\u00d7\u00b7\u22c5@]|(?<![^\W\d])(x|at)(?![^\W\d])", "*"),
    (r"\bper\b(?! ?cent)", "/"),
    (r"(?<![^\W\d])(c?m|ft)(-?2)\b", r"\1^\2"),
    (r"(?<=[WA])(hr?|s)\b", r" \1"),  # or pint takes Ws for a plural
    (r"(?<=W)p\b", ""),  # a panel's peak watts
    (r"(?<![^\W\d])mo\b", "month"),
    (r"(?<![^\W\d])packets?\b", "count"),
)


def is_quantity(value: Any) -> bool:
    """Whether a value looks like a number with a unit. This does not load pint."""
    return isinstance(value, str) and bool(re.search(r"\d[\s./]*[^\d\s.,eE+-]", value))


def parse(field: str, value: Any, dimension: Dimension, slot: float | None = None) -> float:
    """A quantity of at least 0, in its dimension's unit. With `slot`, that word is a unit too."""
    return parse_any(field, value, (dimension,), slot)[0]


def parse_any(
    field: str, value: Any, dimensions: tuple[Dimension, ...], slot: float | None = None
) -> tuple[float, Dimension]:
    """`parse`, for a field that takes several dimensions: the number, and which it has."""
    wanted = ", or ".join(f"{x.name} such as {x.example}" for x in dimensions)
    if not isinstance(value, str) or len(value) > _LONGEST:
        raise checks.refuse(field, wanted, value)
    text = " ".join(unicodedata.normalize("NFKC", value).split())
    try:
        found = _evaluate(text, slot)
    except _Unreadable as error:
        reason = f"{reprlib.repr(value)} {error}"
        raise checks.InputError(f"{field}: {reason}; it must be {wanted}") from None
    for dimension in dimensions:
        if _has(found, dimension.unit):
            if not 0 <= found.magnitude < 1e30:
                raise checks.refuse(field, f"finite and at least 0, as {dimension.example}", value)
            return tidy(found.magnitude), dimension
    if ENERGY in dimensions and re.search(r"F\b|farad", text):
        wanted = 'a capacitance between two voltages, such as "1 F from 2 V to 5 V"'
    elif (ENERGY in dimensions and _has(found, "C")) or (POWER in dimensions and _has(found, "A")):
        raise checks.InputError(f'{field}: {text!r} needs a voltage, as in "{text} * 3.7 V"')
    raise checks.refuse(field, wanted, value)


def tidy(number: float) -> float:
    """Without the float error by which two ways to write one quantity differ."""
    return float(f"{number:.12g}")


def show(number: float, unit: str) -> str:
    """A number of joules or watts, with the prefix that suits it."""
    power = min(max(math.floor(math.log10(number) / 3), -3), 2) if number else 0
    return f"{number / 1000**power:.5g} {['n', 'u', 'm', '', 'k', 'M'][power + 3]}{unit}"


class _Unreadable(Exception):
    """Why a text is no quantity."""


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _has(quantity: Any, unit: str) -> bool:
    return bool(quantity.dimensionality == _registry().Unit(unit).dimensionality)


@functools.lru_cache(maxsize=4096)
def _evaluate(text: str, slot: float | None) -> Any:
    """The quantity, in base units."""
    if capacitor := _CAPACITOR.fullmatch(text):
        farads, *volts = (_evaluate(part, slot) for part in capacitor.groups())
        if not (_has(farads, "F") and all(_has(x, "V") for x in volts)):
            raise _Unreadable('is not a capacitor like "1 F from 2 V to 5 V"')
        return farads * abs(volts[0] * volts[0] - volts[1] * volts[1]) / 2
    if "," in text:
        raise _Unreadable("has a comma, which may be read two ways, so write 1.5 or 1500")
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    reader = _Reader(re.findall(rf"{_NUMBER}|{_WORD}|\S", text), slot)
    try:
        found = reader.sum()
    except (ArithmeticError, TypeError, ValueError):  # pint's mismatch of dimensions is a TypeError
        raise _Unreadable("cannot be worked out") from None
    if reader.next:
        raise _Unreadable(f"is not understood at {reader.next!r}")
    return found


class _Reader:
    """Sums, products and powers. A number and its units hold together, as in "1 / 10 min"."""

    def __init__(self, tokens: list[str], slot: float | None) -> None:
        self.tokens, self.slot = tokens[::-1], slot

    @property
    def next(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self, *tokens: str) -> str:
        return self.tokens.pop() if self.next in tokens else ""

    def sum(self) -> Any:
        value = -self.product() if self.take("-") else self.product()
        while sign := self.take("+", "-"):
            value = value + self.product() if sign == "+" else value - self.product()
        return value

    def product(self) -> Any:
        value = self.term()
        while sign := self.take("*", "/"):
            value = value * self.term() if sign == "*" else value / self.term()
        return value

    def term(self) -> Any:
        value = self.power()
        while re.fullmatch(_WORD, self.next):
            value = value * self.power()
        return value

    def power(self) -> Any:
        value = self.atom()
        if self.take("^"):
            value = value ** ((-1 if self.take("-") else 1) * int(self.token()))
        return value

    def token(self) -> str:
        if not self.tokens:
            raise _Unreadable("ends too soon")
        return self.tokens.pop()

    def atom(self) -> Any:
        token = self.token()
        if token == "(":
            value = self.sum()
            if not self.take(")"):
                raise _Unreadable("has a bracket that is not closed")
            return value
        if re.fullmatch(_NUMBER, token):
            return _registry().Quantity(float(token))
        if token in ("slot", "slots") and self.slot:
            return _registry().Quantity(self.slot, "s")
        if not re.fullmatch(_WORD, token):
            raise _Unreadable(f"is not understood at {token!r}")
        return _unit(token)


def _unit(word: str) -> Any:
    registry = _registry()
    # A name in capitals is safe to lower, and a symbol is not: mW and MW.
    for name in (word, word.lower()) if len(word) > 3 or word == "Day" else (word,):
        try:
            zero, one = (registry.Quantity(x, name).to_base_units() for x in (0.0, 1.0))
        except (AttributeError, TypeError, ValueError):
            continue
        if zero.magnitude or "radian" in str(one.units):  # as dBm and rpm, which are no factors
            raise _Unreadable(f"is in {word}, which esjax does not convert")
        return one
    raise _Unreadable(f"has the unknown unit {word!r} (capitals count)")
