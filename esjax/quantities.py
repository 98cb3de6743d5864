"""The parser of quantities and durations, such as "2000 mAh * 3.7 V", "6 / hour" or "1h 30min".

pint supplies the units, and Python's parser the arithmetic. pint's own parser would read "1,5 J" as
15 J, and "1 / 10 min" as 6 seconds. A *measure* is a number with its units, such as "10 min".
"""

import ast
import contextlib
import functools
import math
import operator
import re
import reprlib
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

from esjax.arrays import checks

Quantity = Any  # pint's, which is slow to import, and so is loaded on first use


class Dimension(NamedTuple):
    """The physical dimension that a field accepts, with its name and an example for messages."""

    name: str
    unit: str  # the unit of the number that `parse` returns
    example: str


ENERGY = Dimension("an energy", "J", '"35 mJ" or "2000 mAh * 3.7 V"')
POWER = Dimension("a power", "W", '"0.02 mW" or "6 uA * 3.3 V"')
TIME = Dimension("a time", "s", '"10 min"')
RATE = Dimension("a rate", "1/s", '"6 / hour"')
DECAY = Dimension("a share in a time", "1/s", '"3 % / month"')
SHARE = Dimension("a share", "", '"80 %"')
PER_ENERGY = Dimension("an amount for each joule", "1/J", '"2 / J"')
IRRADIANCE = Dimension("a power on an area", "W/m^2", '"W/m2"')
ILLUMINANCE = Dimension("an illuminance", "lux", '"200 lux"')
IRRADIATION = Dimension("an energy on an area", "J/m^2", '"J/cm2"')

_MAX_LENGTH = 200
_MAX_BRACKETS = 20  # each level of brackets is a level of recursion in the parser
_CAPACITOR = re.compile(r"(.+?),? (?:from|between) (.+?) (?:down to|to|and) (.+)")
_NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FACTOR = re.compile(rf"(?:({_NUMBER})|([^\W\d]+|%)) ?(?:\^ ?(-?\d+))? ?")  # with its power
_MEASURE = re.compile(rf"{_FACTOR.pattern}(?:(?![\d.]){_FACTOR.pattern})*")
_OPERATORS: dict[type, Callable] = {ast.Add: operator.add, ast.Sub: operator.sub}
_OPERATORS |= {ast.Mult: operator.mul, ast.Div: operator.truediv}
_WHOLE_WORD = r"(?<![^\W\d])(?:{})(?![^\W\d])"  # unlike \b, this also matches in "10min"
_SUPERSCRIPT = r"[\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+"
_CURRENCY = _WHOLE_WORD.format("EUR|USD|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK") + "|[$€£¥]"
_COUNTED = "packet|pkt|sample|message|msg|reading|measurement|event|frame|report|time"
_SYMBOL = re.compile(_WHOLE_WORD.format("([mukn]?)([jwavf])(h?)"), re.IGNORECASE)
# Ordinary spellings, each with what the parser reads in its place. They are applied in order.
_SPELLINGS = (
    ("\u2212", "-"),
    (r"\*\*", "^"),
    (r"(?<![\d.])\d{1,3}( \d{3})+(?!\d)", lambda digits: digits[0].replace(" ", "")),
    (r"(\d+):(\d\d):(\d\d)", r"\1 h \2 min \3 s"),
    (r"[\u00d7\u00b7\u22c5@]|" + _WHOLE_WORD.format("x|at"), "*"),
    (r"(?i)^(once )?every\b|^once\b", lambda x: "1" if x[0].lower() == "once" else "1 /"),
    (r"(?i:\bper\b(?! ?cent)|\b(every|each)\b)|(?<= )an?(?= [a-z])", "/"),
    (r"(?<![^\W\d])(c?m) ?\* ?\1\b", r"\1^2"),
    (r"(?<![^\W\d])(c?m|ft)(-?2)\b", r"\1^\2"),
    (r"\b(s|h|d|day)-1$", r"\1^-1"),
    (r"(?<=[WA])(hr?|s)\b", r" \1"),  # otherwise pint takes "Ws" for the plural of "W"
    (r"(?<=W)p\b", ""),  # "Wp" is a panel's peak watts
    (_WHOLE_WORD.format("(?i:(sec|min|hr|day|yr)s?)"), lambda word: word[0].lower()),
    (_WHOLE_WORD.format("mo"), "month"),
    (_WHOLE_WORD.format(f"(?i:({_COUNTED})s?)"), "count"),
)
# Short units that pandas users write. Outside a duration they are metres, henries and so on.
_DURATION_LETTERS = {"m": "min", "T": "min", "H": "h", "D": "d", "S": "s", "MS": "ms"}
_DURATION_LETTERS |= {"w": "week", "W": "week"}


def is_quantity(value: object) -> bool:
    """Whether a value looks like a number with a unit. This does not load pint."""
    # After a digit comes a character that is no part of a number such as "1,000.5e-3".
    return isinstance(value, str) and bool(re.search(r"\d[\s./]*[^\d\s.,eE+-]", value))


def parse(field: str, value: object, dimension: Dimension, slot: float | None = None) -> float:
    """The value of a non-negative quantity, in the unit of `dimension`.

    If `slot` is given, in seconds, the word "slot" may be used as a unit of time.
    """
    return parse_any(field, value, (dimension,), slot)[0]


def parse_any(
    field: str, value: object, dimensions: tuple[Dimension, ...], slot: float | None = None
) -> tuple[float, Dimension]:
    """Like `parse`, for a field that accepts several dimensions. Also returns the one found."""
    wanted = ", or ".join(f"{x.name} such as {x.example}" for x in dimensions)
    if not isinstance(value, str) or len(value) > _MAX_LENGTH:
        raise checks.refuse(field, wanted, value)
    text = _normalised(value)
    if dimensions[0].unit in ("1/J", "1/W"):  # a price, whose currency plays no part
        text = re.sub(_CURRENCY, "", text).strip()
    try:
        given = _evaluate(text, slot)
    except _ParseError as error:
        reason = f"{reprlib.repr(value)} {error}"
        remedy = _suggestion(text, dimensions) or f"it must be {wanted}"
        raise checks.InputError(f"{field}: {reason}; {remedy}") from None
    for dimension in dimensions:
        if _has(given, dimension.unit):
            if not 0 <= given.magnitude < 1e30:
                raise checks.refuse(field, f"finite and at least 0, as {dimension.example}", value)
            return tidy(given.magnitude), dimension
    # The dimension is wrong, and what follows only chooses the most helpful message.
    if "[data]" in given.dimensionality:
        raise checks.InputError(
            f"{field}: in {text!r} the bytes or bits do not cancel; count packets, or give their "
            'size, as in "2 mJ / byte * 50 bytes" or "600 bytes / hour / 50 bytes"'
        )
    if ENERGY in dimensions and re.search(r"F\b|farad", text):
        wanted = 'a capacitance between two voltages, such as "1 F from 2 V to 5 V"'
    elif (ENERGY in dimensions and _has(given, "C")) or (POWER in dimensions and _has(given, "A")):
        raise checks.InputError(f'{field}: {text!r} needs a voltage, as in "{text} * 3.7 V"')
    elif remedy := _suggestion(text, dimensions):
        raise checks.InputError(f"{field}: {text!r} is not {dimensions[0].name}; {remedy}")
    raise checks.refuse(field, wanted, value)


def duration(field: str, value: object) -> float:
    """The length in seconds of a slot or a step, given as a number of seconds or as a time."""
    seconds = value
    if isinstance(value, str):
        short_unit = _WHOLE_WORD.format("|".join(_DURATION_LETTERS))
        seconds = parse(field, re.sub(short_unit, lambda x: _DURATION_LETTERS[x[0]], value), TIME)
    return checks.reals(field, seconds, low=1e-6, high=1e9, ndim=0)


def voltages(energy: str) -> tuple[float, float] | None:
    """The low and the high volts of a valid energy, if it is like "1 F from 2 V to 5 V"."""
    if not (capacitor := _CAPACITOR.fullmatch(_normalised(energy))):
        return None
    _, *voltage_texts = capacitor.groups()
    volts = (_evaluate(x, None) / _unit("V") for x in voltage_texts)
    low, high = sorted(abs(tidy(x.magnitude)) for x in volts)
    return low, high


def tidy(number: float) -> float:
    """Rounds to 12 digits, so that two spellings of one quantity give the same float."""
    return float(f"{number:.12g}")


def show(number: float, unit: str, digits: int = 5) -> str:
    """Formats a number of joules or watts with a suitable SI prefix."""
    number = float(f"{number:.{digits}g}")
    power = min(max(math.floor(math.log10(number) / 3), -3), 2) if number else 0  # of 1000
    return f"{number / 1000**power:.5g} {['n', 'u', 'm', '', 'k', 'M'][power + 3]}{unit}"


class _ParseError(Exception):
    """The text is not a quantity. The message says why, with the text as its subject."""


def _normalised(text: str) -> str:
    """The text with plain characters and single spaces. Superscripts become powers."""
    text = re.sub(_SUPERSCRIPT, lambda x: "^" + unicodedata.normalize("NFKC", x[0]), text)
    # Subscript and circled digits stay as they are, or they would join the number before them.
    characters = (x if x.isdigit() else unicodedata.normalize("NFKC", x) for x in text)
    return " ".join("".join(characters).split())


def _suggestion(text: str, dimensions: tuple[Dimension, ...]) -> str:
    """A remedy for symbols in the wrong case, as in "35 mj", or "" if that is not the fault.

    The correction is never applied silently, because "mj" may stand for "mJ" or for "MJ".
    """
    # The groups are the prefix, the unit and any "h" for hours: "MAH" becomes "mAh".
    recased_text = _SYMBOL.sub(lambda x: x[1].lower() + x[2].upper() + x[3].lower(), text)
    with contextlib.suppress(_ParseError):
        if any(_has(_evaluate(recased_text, None), x.unit) for x in dimensions):
            return f'did you mean "{recased_text}"?'
    return ""


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("data_bit = [data]")  # pint's own bit has no dimension, so a byte would be 8
    return registry


def _has(quantity: Quantity, unit: str) -> bool:
    """Whether a pint quantity has the dimension of `unit`."""
    return bool(quantity.dimensionality == _registry().Unit(unit).dimensionality)


@functools.lru_cache(maxsize=4096)
def _evaluate(text: str, slot: float | None) -> Quantity:
    """Parses a text into a pint quantity in base units. A capacitor gives its usable energy."""
    if capacitor := _CAPACITOR.fullmatch(text):
        farads, from_volts, to_volts = (_evaluate(part, slot) for part in capacitor.groups())
        if not (_has(farads, "F") and _has(from_volts, "V") and _has(to_volts, "V")):
            raise _ParseError('is not a capacitor like "1 F from 2 V to 5 V"')
        return farads * abs(from_volts * from_volts - to_volts * to_volts) / 2
    source = _as_python(text)
    try:
        return _value(ast.parse(source, mode="eval").body, slot)
    except SyntaxError:
        raise _ParseError("lacks a number or a bracket") from None
    except (ArithmeticError, TypeError, ValueError):  # pint's mismatch of dimensions is a TypeError
        raise _ParseError("cannot be worked out") from None


def _as_python(text: str) -> str:
    """The text as a Python expression, in which each measure is a string: "('6 ')/ ('hour')".

    The brackets make two measures with no operator between them parse as a call.
    """
    if "," in text:
        raise _ParseError("has a comma, which may be read two ways, so write 1.5 or 1500")
    if text.count("(") > _MAX_BRACKETS:
        raise _ParseError(f"has more than {_MAX_BRACKETS} brackets")
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    # Without its measures and any "^" after a bracket, it may hold only operators and brackets.
    remainder = _MEASURE.sub("", re.sub(r"\) ?\^", ")", text))
    if stray := re.search(r"[^-+*/() ]", remainder):
        raise _ParseError(f"is not understood at {stray[0]!r}")
    return _MEASURE.sub(lambda measure: f"({measure[0]!r})", text).replace(")^", ")**").strip()


def _value(node: ast.expr, slot: float | None) -> Quantity:
    """The value of a part of an expression whose constants are measures."""
    match node:
        case ast.Constant(str(measure)):
            value = _registry().Quantity(1.0)
            for number, word, power in _FACTOR.findall(measure):
                factor = _unit(word, slot) if word else float(number)
                value = value * (factor ** int(power) if power else factor)
            return value
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(operand, slot)
        case ast.BinOp(left, ast.Pow(), right):
            return _value(left, slot) ** float(_value(right, slot))
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(left, slot), _value(right, slot))
        case ast.Call(left, [ast.Constant(str(units)) as right]) if not re.match(_NUMBER, units):
            return _value(left, slot) * _value(right, slot)  # as in "(2 + 3) J"
        case ast.Call(left, [right]):  # two parts with no operator, as in "2000 mAh 3.7 V"
            first, second = _value(left, slot), _value(right, slot)
            if _has(first, "s") and _has(second, "s") and (second < first or not first.magnitude):
                return first + second  # as in "1 h 30 min"
            # A product is implied only between two different dimensions.
            if first.dimensionless or second.dimensionless or _has(first, str(second.units)):
                raise _ParseError("needs an operator, such as * or +, between its parts")
            return first * second
    raise SyntaxError


@functools.lru_cache(maxsize=4096)
def _unit(word: str, slot: float | None = None) -> Quantity:
    """One of the named unit, as a pint quantity in base units."""
    registry = _registry()
    if word in ("slot", "slots") and slot:
        return registry.Quantity(slot, "s")
    # A unit's full name may be in any case, but a symbol may not: mW and MW differ.
    for name in (word, word.lower()) if len(word) > 3 else (word,):
        try:
            zero, one = (registry.Quantity(x, name).to_base_units() for x in (0.0, 1.0))
        except Exception:  # pint raises many kinds of error for a word that it does not know
            continue
        # A unit is refused if its 0 is not 0, as for dBm, or if it holds an angle, as rpm does.
        # Units of light are let through, since the angle in a lux is only part of its definition.
        if zero.magnitude or ("radian" in str(one.units) and "candela" not in str(one.units)):
            raise _ParseError(f"is in {word}, which esjax does not convert")
        _, unit_powers = one.to_tuple()
        bit_power = dict(unit_powers).get("bit", 0)
        return one * registry.Quantity(1.0, "data_bit") ** bit_power  # gives bytes a dimension
    raise _ParseError(f"has the unknown unit {word!r} (capitals count)")
