"""The examples in the ASCP specifications."""

import os
import re
from pathlib import Path

SPECS = Path(os.environ["ASCP_SPECS"])
FENCED = re.compile(r"^```\w*\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMPLETE = ("A.1", "A.2", "A.3", "A.4", "A.5", "A.9")


def _blocks(text: str) -> list[str]:
    return FENCED.findall(text)


def _spec(name: str) -> str:
    return (SPECS / name).read_text(encoding="utf-8")


def appendix(section: str) -> str:
    """The first example in a section of Channels' Appendix A."""
    return _blocks(_spec("ascp-channels.md").split(f"## **{section}. ")[1])[0]


def templates() -> list[str]:
    """Every other statement or list of attributes in Channels and Trust."""
    complete = {appendix(section) for section in COMPLETE}
    blocks = _blocks(_spec("ascp-channels.md")) + _blocks(_spec("ascp-trust.md"))
    return [block for block in blocks if block.startswith(("[", "(")) and block not in complete]
