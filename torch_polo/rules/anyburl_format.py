"""The rule files of AnyBURL and PyClause: body count, support, confidence and a clause a line."""

from __future__ import annotations

import re
from collections.abc import Sequence

from torch_polo.rules.clause import format_clause, parse_clause, spell
from torch_polo.rules.rule import Rule
from torch_polo.rules.skipped import Skipped
from torch_polo.rules.table import has_figures, parse_count, parse_share, split_cells

_NUMBER = re.compile(r"[-+\u2212]?[\d.,][\d.,' \u00a0\u202f\u2019]*(?:[eE][-+]?\d+)?\s?%?")
_LEADING_NUMBERS = re.compile(r"(?:[-+]?[\d.,]+(?:[eE][-+]?\d+)?%?\s+)*")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|##+\t)")  # not a spreadsheet's #DIV/0! or ####
_NOMINAL_BODY_COUNT = 10_000


def parse_anyburl(lines: Sequence[str], skipped: Skipped) -> list[Rule]:
    """Read one rule a line. The numbers may be cut to the confidence alone, or left out."""
    rules: list[Rule] = []
    for number, line in enumerate(lines, 1):
        line = line.strip()
        if not line.strip('\t,;|" ') or _COMMENT.match(line):
            continue
        if not (rules or "<=" in line or "(X," in line or ",Y)" in line or has_figures(line)):
            continue  # a title or a header
        try:
            numbers, text = _split(line) if "<=" in line else ([], line)
            if len(numbers) not in (0, 1, 3):
                raise ValueError(
                    "expected body count, support and confidence before the rule, or the "
                    f"confidence alone, but found {len(numbers)} numbers"
                )
            confidence = parse_share(numbers[-1]) if numbers else 1.0
            support = parse_count(numbers[1]) if len(numbers) == 3 else None
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
        try:
            clause = parse_clause(text)
        except ValueError as error:
            skipped.add(str(error), f"line {number}: {text}")
            continue
        rules.append(Rule(**clause._asdict(), confidence=confidence, support=support))
    return rules


def _split(line: str) -> tuple[list[str], str]:
    """Return a line's numbers and its clause."""
    if "\t" not in line and (spaced := _LEADING_NUMBERS.match(line)) and spaced[0]:
        rest = line[spaced.end() :]
        if not re.search(r",\s", spaced[0]) and rest[0] not in ",;|":
            return spaced[0].split(), rest
    for delimiter in "\t;|,":
        cells = split_cells(line, delimiter)
        at = next(i for i, cell in enumerate(cells) if "(" in cell or "<=" in cell)
        before, after = [c for c in cells[:at] if c], [c for c in cells[at + 1 :] if c]
        if "<=" not in cells[at]:  # the clause's own commas were not quoted
            cells[at], after = delimiter.join([cells[at], *after]), []
        numbers = before or after
        if numbers and all(_NUMBER.fullmatch(cell) for cell in numbers):
            if not before and len(after) > 1:
                raise ValueError("the numbers follow the rule; put them before it")
            return numbers, cells[at]
        if numbers and delimiter == "\t":
            wrong = next(cell for cell in numbers if not _NUMBER.fullmatch(cell))
            raise ValueError(f"{wrong!r} is not a number")
    return [], split_cells(line, "\t")[0]


def format_anyburl(rules: Sequence[Rule]) -> str:
    """Write rules with counts whose ratio is the confidence, since AnyBURL ranks by the counts."""
    lines = []
    for rule in rules:
        if spell(rule.head)[1] and not rule.has_constants:
            rule = rule.reversed()
        text = str(rule)
        if not _reads_back(rule, text):
            raise ValueError(
                f"AnyBURL's notation cannot hold a name in {rule!r}; save with format='json'"
            )
        if rule.support and rule.confidence > 1e-12:
            support, count = rule.support, round(rule.support / rule.confidence)
        else:
            support, count = round(rule.confidence * _NOMINAL_BODY_COUNT), _NOMINAL_BODY_COUNT
        lines.append(f"{count}\t{support}\t{rule.confidence!r}\t{text}{' ' * (not rule.body)}\n")
    return "".join(lines)


def _reads_back(rule: Rule, text: str) -> bool:
    try:
        clause = parse_clause(text)
    except ValueError:
        return False
    same_constants = clause[2:] == (rule.head_constant, rule.body_constant)
    one_cell = text.isprintable() and split_cells(text, "\t") == [text]
    return same_constants and one_cell and format_clause(*clause) == text
