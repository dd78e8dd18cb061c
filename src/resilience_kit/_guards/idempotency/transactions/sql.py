"""The patterns by which the app's statements are recognised, and pieces to make more from."""

from __future__ import annotations

import re

COMMENT = r"--[^\n]*+|/\*(?:[^*]|\*(?!/))*\*/"
START = rf"(?:\s|{COMMENT})*+"  # Comments may come first.
REST = rf"(?:{COMMENT}|'[^']*+'|[^;])*+"  # It stops at the statement's semicolon.
NOTHING_MORE = rf"(?:[\s;]|{COMMENT})*+\Z"
SETS = r"set|reset|select\s+(?:pg_catalog\.)?set_config"


def beginning_with(words: str) -> re.Pattern[str]:
    return re.compile(rf"{START}(?:{words})\b", re.IGNORECASE | re.DOTALL)


WRITES = beginning_with(
    r"insert|update|delete|merge|replace|truncate|create|alter|drop|call|do"
    r"|with\b.*\b(?:insert\s+into|delete\s+from|update\s+\S+\s+(?:as\s+\S+\s+)?set)"
)
