"""Merges the rustdoc JSON of a crate with that of a crate from which it re-exports.

cargo-semver-checks does not follow a re-export into another crate, and would report each such
item as removed.

Usage: inline_reexports.py OUTER.json INNER.json, which rewrites OUTER.json.
"""

import json
import sys
from pathlib import Path
from typing import Any

# It is added to the inner crate's ids, to keep them apart from the outer one's.
OFFSET = 10_000_000

# The keys under which rustdoc writes the id of an item, or a list of them.
ID_KEYS = {"id", "items", "impls", "implementations", "variants", "fields", "tuple"}


def renumbered(value: object, key: str = "") -> object:
    """`value` with OFFSET added to every id. Crate 0 is the local one, and stays so."""
    if isinstance(value, dict):
        return {
            name: renumbered(inner, "id" if key == "links" else name)
            for name, inner in value.items()
        }
    if isinstance(value, list):
        return [renumbered(inner, key) for inner in value]
    if type(value) is int and (key in ID_KEYS or (key == "crate_id" and value != 0)):
        return value + OFFSET
    return value


def merge(outer: dict[str, Any], inner: dict[str, Any]) -> None:
    """Adds the inner crate's items to `outer`, and points the re-exports there."""
    own = {
        (tuple(item["path"]), item["kind"]): int(number) + OFFSET
        for number, item in inner["paths"].items()
        if item["crate_id"] == 0 and item["kind"] != "module"
    }
    for item in outer["index"].values():
        export = item["inner"].get("use")
        target = export and outer["paths"].get(str(export["id"]))
        if target:
            export["id"] = own.get((tuple(target["path"]), target["kind"]), export["id"])
    for table in ("index", "paths", "external_crates"):
        outer[table] |= {
            str(int(number) + OFFSET): renumbered(row) for number, row in inner[table].items()
        }


def main() -> None:
    outer_path, inner_path = map(Path, sys.argv[1:])
    outer = json.loads(outer_path.read_text())
    merge(outer, json.loads(inner_path.read_text()))
    outer_path.write_text(json.dumps(outer))


if __name__ == "__main__":
    main()
