"""A change to a user's code changes its digest, wherever that code is."""

import pytest

from esjax.arrays.fingerprint import fingerprint


@pytest.mark.parametrize(
    "code",
    [
        "@functools.cache\ndef helper(): return {}\ndef policy(*_): return helper()",
        "class P(typing.NamedTuple):\n x: int\n def __call__(*_): return {}\npolicy = P(0)",
    ],
)
def test_an_edit_is_seen(code):
    def digest(number):
        names = {"__name__": "__main__"}
        exec("import functools, typing\n" + code.format(number), names)
        return fingerprint(names["policy"])

    assert digest(1) == digest(1) != digest(2)


def test_a_list_that_holds_itself_has_a_fingerprint():
    def looped(value):
        items = [value]
        items.append({"all": items})
        return fingerprint(items)

    assert looped(1) == looped(1) != looped(2)
