"""The tutorial runs as written, and the manual's examples and links are valid."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

from mpec_demand.batches.plan import BatchFile
from mpec_demand.cli.main import main
from mpec_demand.model import scenario, schema

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Each code block's language and text, with the file that the sentence before it names."""
    return re.findall(r"(?:`([\w.]+)`[^\n]*\n\n)?```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for file, language, text in blocks(ROOT / "docs/getting-started.md"):
        if language == "toml":
            Path(file).write_text(text)
        elif language == "sh":
            assert main(shlex.split(text)[1:]) == 0
        else:
            exec(text, names)
    merged = names["merger"].firms.set_index("maker").loc[1]
    assert merged["price_change_percent_lower"] < merged["price_change_percent"] < merged["price_change_percent_upper"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_are_valid_and_links_lead_somewhere(page):
    for text in (text for _, language, text in blocks(page) if language == "toml"):
        tables = tomllib.loads(text)
        if "merge" in tables:
            scenario.Scenario.model_validate(tables)
        elif {"models", "monte_carlo"} & set(tables):
            BatchFile.model_validate(tables)
        else:
            demand = {"linear": "1", **tables.get("demand", {})}
            schema.Specification.model_validate({"supply": {"costs": "1"}, **tables, "demand": demand})
    for target, heading in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        text = (page.parent / target).read_text(encoding="utf-8")
        assert not heading or f"# {heading.replace('-', ' ')}\n" in text.lower()


def test_every_key_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    sections = [
        kind
        for module in (schema, scenario)
        for kind in vars(module).values()
        if isinstance(kind, type) and issubclass(kind, schema.Section)
    ]
    assert [
        key for kind in sections for key in kind.model_fields if not re.search(rf"[`.\[ \n]{key}[`.\] ]", manual)
    ] == []
