"""The words of a line of an OpenDSS script."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from cosim.errors import InputError, InputIssue

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
# Quotes do not nest, and the end of the line closes them.
_TOKEN = re.compile(r"""("[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))*)\s*([,=]?)\s*""")
_BARE = re.compile(r"""(?!["'(\[{])(?:[^\s,=!/]|/(?!/))+""")
_VARIABLE = re.compile(r"@[^.^]+")


class Word(NamedTuple):
    """A value, with the name before its equals sign if it has one."""

    name: str
    value: str
    quote: str = ""  # the one that opens it. OpenDSS computes a quoted number, such as (8 1000 /)

    def __str__(self) -> str:
        quote = self.quote
        if _QUOTES.get(quote, "\n") in self.value or not (quote or _BARE.fullmatch(self.value)):
            quote = next((start for start, end in _QUOTES.items() if end not in self.value), "")
            if not quote:
                raise InputError(InputIssue(f"'{self.value[:40]}' has every kind of quote in it", "Remove some"))
        return f"{self.name}{'=' * bool(self.name)}{quote}{self.value}{_QUOTES.get(quote, '')}"


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """The lines outside block comments, with their numbers. As in OpenDSS, such a comment takes whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        in_comment = in_comment or line.startswith("/*")
        if line and not in_comment:
            yield number, line
        in_comment = in_comment and "*/" not in line


def words_of(line: str, variables: Mapping[str, Word]) -> list[Word]:
    """The words before any comment, with the values of the script's variables put in."""
    words, name, place, line = [], None, 0, line.strip()
    while place < len(line) and not line.startswith(("!", "//"), place):
        match = _TOKEN.match(line, place)
        assert match
        token, place = match[1], match.end()
        quote = token[0] if token[:1] in _QUOTES else ""
        text = token[1:].removesuffix(_QUOTES[quote]) if quote else token
        if match[2] == "=" and name is None:
            name = text.lower()
            continue
        if (variable := _VARIABLE.match(text)) and (known := variables.get(variable[0].lower())):
            text, quote = known.value + text[variable.end() :], quote or known.quote
        words.append(Word(name or "", text, quote))
        name = None
    return words


def in_full(short: str, names: Sequence[str]) -> str | None:
    """The name that OpenDSS takes an abbreviation for: itself, or else the first that starts with it."""
    short = short.lower()
    return short if short in names else next((name for name in names if short and name.startswith(short)), None)
