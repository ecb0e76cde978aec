"""AMIE's console output: a table of rules among log lines."""

from __future__ import annotations

import re
from collections.abc import Sequence

from torch_polo.rules.clause import Argument, Atom, Clause, chain
from torch_polo.rules.rule import Rule
from torch_polo.rules.skipped import Skipped
from torch_polo.rules.table import has_figures, parse_count, parse_number, parse_share, split_cells

_DELIMITERS = "\t;|,"
_USUAL_COLUMNS = ["rule", "headcoverage", "stdconfidence", "pcaconfidence", "positiveexamples"]
_SYNONYMS = {"standardconfidence": "stdconfidence", "support": "positiveexamples"}
# A rule, which ends with the three terms of its head, and then figures.
_PASTED = re.compile(r"([^=]*=>\s*\S+\s+\S+\s+\S+)((?:\s+(?:-?\d\S*|NaN|\?\w+))+)")
_PASTED_COLUMN = re.compile(
    r"rule|headcoverage|(?:std|standard|pca)(?:confidence|lowerbound)|positiveexamples|support"
    r"|(?:pca)?bodysize|functionalvariable|pcaconfestimation"
)


def is_amie_rule(line: str) -> bool:
    """Whether a line holds a rule in AMIE's notation."""
    return "=>" in line and re.search(r"(?<!\w)\?\w", line) is not None


def parse_amie(lines: Sequence[str], skipped: Skipped) -> list[Rule]:
    """Read the table by its header, or in the usual column order if it has none."""
    columns, delimiter = _USUAL_COLUMNS, None
    rules = []
    for number, line in enumerate(lines, 1):
        try:
            if not is_amie_rule(line):
                if line.lstrip(' "').startswith("?") or has_figures(line):
                    skipped.add("row without a rule", f"line {number}: {line.strip()}")
                columns, delimiter = _header(line) or (columns, delimiter)
                continue
            row = dict(zip(columns, _cells(line, delimiter)))
            if "=>" not in row.get("rule", ""):
                raise ValueError("the row does not fit the columns of the header")
            confidence = _confidence(row)
            support, coverage = row.get("positiveexamples"), row.get("headcoverage")
            count = parse_count(support) if support else None
            share = parse_share(coverage) if coverage else None
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
        try:
            clause = _clause(row["rule"])
        except ValueError as error:
            skipped.add(str(error), f"line {number}: {row['rule']}")
            continue
        rules.append(Rule(**clause._asdict(), confidence=confidence, support=count, coverage=share))
    return rules


def _cells(line: str, delimiter: str | None) -> list[str]:
    """Split a rule's row. Pasted from a terminal, it has blanks where the tabs were."""
    pasted = _PASTED.fullmatch(line.strip()) if "\t" not in line else None
    if pasted and delimiter in (None, "\t"):
        return [pasted[1], *pasted[2].split()]
    mark = delimiter or next((d for d in _DELIMITERS if d in line), "\t")
    return split_cells(line if delimiter else line.strip(), mark)


def _header(line: str) -> tuple[list[str], str] | None:
    if "confidence" not in line.lower():
        return None
    for delimiter in _DELIMITERS:
        names = [re.sub(r"[^a-z]", "", cell.lower()) for cell in split_cells(line, delimiter)]
        if "rule" in names:
            return [_SYNONYMS.get(name, name) for name in names], delimiter
    names = _PASTED_COLUMN.findall(re.sub(r"[^a-z]", "", line.lower()))
    if "".join(names) == re.sub(r"[^a-z]", "", line.lower()) and names[0] == "rule":
        return [_SYNONYMS.get(name, name) for name in names], "\t"
    return None


def _confidence(row: dict[str, str]) -> float:
    # Told to omit the standard confidence, AMIE drops its column or fills it with a negative.
    for column in ("stdconfidence", "pcaconfidence"):
        text = row.get(column, "")
        if text and parse_number(text) >= 0:
            return parse_share(text)
    raise ValueError("the rule has no standard or PCA confidence; keep AMIE's columns")


def _clause(text: str) -> Clause:
    body, _, head = text.partition("=>")
    heads = _atoms(head)
    if len(heads) != 1:
        raise ValueError("head is not one triple")
    return chain(heads[0], _atoms(body))


def _atoms(text: str) -> list[Atom]:
    # AMIE puts two spaces between terms, which lets a name hold one.
    words = re.split(r"\s{2,}", text.strip())
    if len(words) % 3 or any(re.search(r"^\?\w+\s|\s\?\w", word) for word in words):
        words = text.split()
    if len(words) % 3 or any(word.startswith("?") for word in words[1::3]):
        raise ValueError("not made of triples such as '?a  relation  ?b'")
    arguments = [Argument(word, word.startswith("?")) for word in words]
    return [Atom(words[i + 1], arguments[i], arguments[i + 2]) for i in range(0, len(words), 3)]
