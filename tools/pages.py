"""Tables in the docs that a tool keeps up to date. Each stands between <!-- NAME --> and <!-- end -->."""

from collections.abc import Iterable, Sequence
from pathlib import Path


def table(head: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in (head, ["---"] * len(head), *rows))


def replace_table(page: Path, name: str, text: str) -> None:
    before, mark, after = page.read_text("utf-8").partition(f"<!-- {name} -->\n")
    page.write_text(f"{before}{mark}{text}\n{after[after.index('<!-- end -->') :]}", "utf-8")
