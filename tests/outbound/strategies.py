"""Input from outside, from nearly right to junk."""

import json

from hypothesis import strategies as st


def spliced(*pieces, most=10):
    piece = st.sampled_from(pieces) | st.text(max_size=2)
    return st.lists(piece, max_size=most).map("".join)


ANY_TEXT = st.text(st.characters(exclude_categories=()), max_size=12)
SCALARS = st.none() | st.booleans() | st.integers() | st.just(10**400) | st.floats() | ANY_TEXT

_MEMBERS = st.sampled_from(
    [
        *("error_code", "error", "code", "message", "details", "field", "title", "type", "status"),
        *("detail", "errors", "request_id", "requestId", "retry_after_ms", "fieldErrors"),
        *("formErrors", "details_code"),
    ]
)
JSON = st.recursive(
    SCALARS | st.sampled_from(["schema_invalid", "circuit_open", "body.a[0]"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_MEMBERS, inner, max_size=5),
    max_leaves=12,
)
ENVELOPES = st.binary(max_size=20) | st.dictionaries(_MEMBERS, JSON, max_size=5).map(
    lambda members: json.dumps(members).encode()
)

_NUMBERS = st.sampled_from(["0", "1", "06", "31", "69", "2023", "9999", "-1", "9" * 30, "1.5", ""])
_DATES = st.builds(
    "Tue, {} Nov {} {}:{}:{} {}".format,
    *[_NUMBERS] * 5,
    st.sampled_from(["GMT", "", "+0000", "-2359", "+9999", "EST", "+" + "9" * 30]),
)
WAITS = _NUMBERS | _DATES | spliced("Tue,", " ", "14", "Nov", "-", "2023", ":", ".", "GMT", "e9")

_AFTER_A_HOST = spliced(
    *("/", "//", "..", ".", "%2e", "%", "?", "#", "@", "\\", ":", ":443", ":0", " ", "\t", "\n"),
    *("\r\n", "files.test", "other.test", "[", "]", "é", "\u3002", "\ud800", ";", "=", "&", "a"),
)
URLS = st.builds(
    "{}{}{}".format,
    st.sampled_from(["https://", "https://", "HTTPS://", "http://", " https://", "https:", "//"]),
    st.sampled_from(
        ["files.test", "files.test/", "FILES.test.", "other.test", "[::1]", "u:p@", ""]
    ),
    _AFTER_A_HOST,
)
