"""What the name of a column says that it holds."""

import re
import unicodedata
from collections.abc import Sequence

_GLOBAL_SHORT = re.compile(r"ghi|g\([hi]\)|dw_solar|global (psp|cmp\d+|horiz\w*)")
# The other patterns are for names as `words` spells them.
_GLOBAL = re.compile(  # "global horizontal irradiance" or "globalstrahlung"
    r"\bghi\b|\bglobal ?(horiz|(solar )?(ir)?radia|strahlung)|\ballsky sfc sw dwn\b|全天日射"
    r"|\bshortwave radiation\b|\b(rayonnement|radiaci[oó]n|irradiancia) global|horizontal global"
)
_NOT_GLOBAL = re.compile(  # "clearsky ghi" or "ghi uncertainty"
    r"clear|uncert|source|flag|quality|\b(qc|std|min|max|toa)\b|accum|tilt|illum|extraterr"
)
_ANY_LIGHT = re.compile(r"irrad|insolation|pyrano|solar ?rad|strahlung|\b(poa|gti|dni|dhi)\b")
_SKY = {  # "dni" or "diffuse horizontal irradiance w m2"
    "dni": r"(dni|gb n|direct n|direct normal( irradiance| radiation)?)( k?wh? m ?2)?",
    "dhi": r"(dhi|gd [hi]|diffuse|diffuse (horizontal|radiation)( irradiance)?)( k?wh? m ?2)?",
}
_AIR = (  # an earlier pattern wins
    r"(t2m|temp air|dry ?bulb|(air|ambient|outdoor|outside) ?temp\w*|tt tu|tamb|tair)\b",
    r"(t|ta|temp|temperat\w+|気温)\b",
)
_NOT_AIR = re.compile(r"source|uncert|flag|dew|soil|panel|module|cell|\b(qc|std|min|max)\b")
_LABEL = re.compile(  # "mote", "sensor id", "weather station name" or "serial number"
    r"(\w+ (?=.* (id|name|no)$))?(mote|node|sensor|device|dev|station|stn|sender"
    r"|entity|site|channel|field|meter|inverter|logger|series|host|location|topic|tag"
    r"|source(?= key))s? ?(id|no|nr|num|number|name|key|eui|addr|code)?"
    r"|id|name|table|serial( number)?|mac|measurement|variable|parameter|metric"
)


def plain(name: str) -> str:
    """A name in lower case, with single spaces and no leading comment sign."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("# ")


def words(name: str) -> str:
    """The words of a name, separated by spaces, whether it was in camelCase or snake_case."""
    return " ".join(re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]))))


def without_unit(name: str) -> str:
    """A plain name, without the brackets at its end."""
    return re.sub(r" ?(\([^()]*\)|\[[^\[\]]*\])$", "", plain(name)[:200])


def last_key(name: str) -> str:
    """The end of a path of nested JSON keys, such as "device_id" in "result.ids.device_id"."""
    return re.split(r"\.(?=[A-Za-z_])", name)[-1]


def is_label(name: str) -> bool:
    """Whether a name is a usual one for a column that says which sensor a row is from."""
    return any(_LABEL.fullmatch(words(form)) for form in (name, last_key(name)))


def is_light(name: str) -> bool:
    """Whether a name is that of any irradiance, on any plane."""
    return bool(_ANY_LIGHT.search(words(name)))


def global_light(names: Sequence[str]) -> list[int]:
    """The columns that are named as the global irradiance. Standard short names win."""
    short, long = [], []
    for place, name in enumerate(names):
        if _GLOBAL_SHORT.fullmatch(plain(name)) or _GLOBAL_SHORT.fullmatch(without_unit(name)):
            short.append(place)
        elif _GLOBAL.search(words(name)) and not _NOT_GLOBAL.search(words(name)):
            long.append(place)
    return short or long


def sky_parts(names: Sequence[str]) -> dict[str, int]:
    """The columns of the direct normal ("dni") and the diffuse ("dhi") irradiance, if named."""
    places: dict[str, int] = {}
    for part, pattern in _SKY.items():
        for place, name in enumerate(names):
            if re.fullmatch(pattern, words(name)):
                places.setdefault(part, place)
    return places


def air_temperature(names: Sequence[str]) -> int | None:
    """The first column that is named as the air's temperature, if there is one."""
    for pattern in _AIR:
        for place, name in enumerate(map(words, names)):
            if re.match(pattern, name) and not _NOT_AIR.search(name):
                return place
    return None
