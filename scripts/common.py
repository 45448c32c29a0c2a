"""What the replication scripts share: their arguments, and the tables that they write into docs/."""

import argparse
import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
Table = tuple[list[str], list[list[Any]]]
"""A header and rows."""


def arguments(doc: str, name: str, replications: int | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=ROOT / "results" / name, help="the batch folder; a rerun resumes")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--write", action="store_true", help="put the tables into docs/")
    if replications is not None:
        parser.add_argument("--replications", type=int, default=replications)
    return parser


def markdown(header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print a table and, if asked, put it between the page's <!-- name --> and <!-- end --> marks."""
    print(f"\n{name}\n\n{text}", flush=True)
    if write:
        path = ROOT / "docs" / page
        marked = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
        updated, count = marked.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text(encoding="utf-8"))
        if count != 1:
            raise SystemExit(f"{path} should have exactly one <!-- {name} --> mark.")
        path.write_text(updated, encoding="utf-8")
