"""Writes the parts of Artipoint statements, and reads those that are printed one to a line."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from jwcrypto.common import base64url_decode
from jwcrypto.jwk import JWK

from ascp_libraries import public_part
from signing import Fields

UUID = r"[-0-9a-f]{36}"
HEAD = re.compile(rf"\[({UUID}), ({UUID}), ([^,]+), ")
NODE = re.compile(r'\["([^"]+)", "([^"]*)", ')
ATTRIBUTE = re.compile(r"(?: \. \(|, )(\S+) (:=|\+|-) ")
VALUE = re.compile(r"(0x[0-9a-f]+)|(?:json:|uuid:|uri:)?")
SUPPORTS = re.compile(rf"\) supports \{{({UUID})\}}")


def as_json(value: Fields) -> str:
    return "json:" + json.dumps(value)


def thumbprint(key: Fields) -> str:
    return JWK(**key).thumbprint()


def fingerprint(key: Fields) -> str:
    return "sha256:" + base64url_decode(thumbprint(key)).hex()


def annotation(subject: str, *attributes: str) -> str:
    return f"{subject} . ({', '.join(attributes)})"


def certificate_node(key: Fields, *purposes: str) -> str:
    bound = [f'purpose::{purpose} + "jwk#{thumbprint(key)}"' for purpose in purposes]
    node = f'["certificate", "foreign", {as_json(public_part(key))}]'
    return annotation(node, f'fingerprint := "{fingerprint(key)}"', *bound)


@dataclass(frozen=True)
class Statement:
    """An annotation has no kind, and a declaration is its own subject."""

    id: str
    author: str
    time: str
    subject: str
    kind: str | None
    label: str | None
    payload: Any
    attributes: list[tuple[str, str, Any]]
    supports: str | None


def _value(line: str, start: int) -> tuple[Any, int]:
    prefix = VALUE.match(line, start)
    assert prefix
    if prefix[1]:
        return prefix[1], prefix.end()
    return json.JSONDecoder().raw_decode(line, prefix.end())


def read_statements(text: str) -> Iterator[Statement]:
    for line in text.splitlines():
        head = HEAD.match(line)
        assert head, line
        uuid, author, time = head.groups()
        if node := NODE.match(line, head.end()):
            subject, kind, label = uuid, node[1], node[2]
            payload, at = _value(line, node.end())
            at += len("]")
        else:
            at = head.end() + len(uuid)
            subject, kind, label, payload = line[head.end() : at], None, None, None
        attributes = []
        while attribute := ATTRIBUTE.match(line, at):
            value, at = _value(line, attribute.end())
            attributes.append((attribute[1], attribute[2], value))
        link = SUPPORTS.match(line, at)
        supports = link[1] if link else None
        yield Statement(uuid, author, time, subject, kind, label, payload, attributes, supports)
