"""Markdown tables of measured figures, and their place in the docs."""

import re
from collections.abc import Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def markdown(rows: Sequence[Sequence[str]]) -> str:
    """Return a table whose first row is the heading."""
    heading, *body = (f"| {' | '.join(row)} |\n" for row in rows)
    return "".join([heading, "|---" * len(rows[0]) + "|\n", *body])


def renew(page: Path, table: str) -> None:
    """Put `table` in place of the one on `page` that has the same heading."""
    old = re.compile("^" + re.escape(table.partition("\n")[0]) + r"\n(\|.*\n)*", re.MULTILINE)
    text, count = old.subn(lambda _: table, page.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{page} has no table with the heading of this one:\n{table}")
    page.write_text(text, "utf-8")
