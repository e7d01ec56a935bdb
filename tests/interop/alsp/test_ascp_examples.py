"""The specifications' own examples."""

import json
import re
from contextlib import closing

import pytest

from ascp_examples import COMPLETE, appendix, templates
from ascp_homes import Home, failure
from ascp_libraries import Refused
from ascp_members import Member
from organisation import Organisation
from signing import Token

PATTERNS = ["instantiation", "annotation", "construction"]
PATTERNS += ["annotation", "instantiation", "annotation"]


@pytest.fixture
def bare(tmp_path):
    """Parsing needs neither a relay nor a home."""
    with closing(Organisation(tmp_path)) as organisation:
        yield organisation


def parsing(org, data):
    (org.folder / "example.txt").write_bytes(data)
    return "nobody", "ascp", "parse", "example.txt"


def expected(section):
    head = re.match(r"\[(\S+), (\S+), (\S+),", appendix(section))
    return *head.groups(), PATTERNS[COMPLETE.index(section)]


def summary(rows):
    return [(row["uuid"], row["author"], row["timestamp"], row["pattern"]) for row in rows]


@pytest.mark.parametrize("section", COMPLETE)
def test_a_complete_example_parses_alone(bare, section):
    assert summary(bare.run(*parsing(bare, appendix(section).encode()))) == [expected(section)]


@pytest.mark.parametrize("line_end", ["\n", "\r\n"], ids=["LF", "CRLF"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "utf-8"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"), ("\ufeff", "utf-16-be")],
    ids=["UTF-8", "UTF-8 with a BOM", "UTF-16LE", "UTF-16BE"],
)
def test_the_complete_examples_parse_joined(bare, mark, encoding, line_end):
    text = mark + "".join(map(appendix, COMPLETE)).replace("\n", line_end)
    assert summary(bare.run(*parsing(bare, text.encode(encoding)))) == list(map(expected, COMPLETE))


def test_the_templates_fail_as_printed_with_line_and_column(bare):
    found = templates()
    assert len(found) == 18
    for template in found:
        column = re.match(r"(\[ *)?", template).end() + 1
        error = failure(bare, *parsing(bare, template.encode()))
        assert f"line 1, column {column}: expected " in error, template


def test_an_error_after_the_examples_voids_them_all_and_is_located(bare):
    text = "".join(map(appendix, COMPLETE))
    where = f"line {len(text.splitlines()) + 1}, column 2: expected a UUID"
    assert where in failure(bare, *parsing(bare, (text + templates()[0]).encode()))


def test_appendix_a_runs_through_the_command_line(shared_org, library):
    owner_name = re.findall(r", (\S+@\S+),", appendix("A.1"))[0]
    label = re.findall(r'"channel", "([^"]+)"', appendix("A.1"))[0]
    user_name, agent_name = re.findall(r'member \+ "([^"]+)"', appendix("A.2"))
    owner, user = Home(shared_org, owner_name), Home(shared_org, user_name)
    agent = Member(shared_org, library, name=agent_name)

    channel = owner.ascp("create", label)[0]["id"]
    [row] = owner.ascp("add", label, user_name, agent_name)
    assert sorted(row["members"]) == sorted([owner_name, user_name, agent_name])
    first = agent.keyframe(channel)

    posts = [(user_name, user.post(label, appendix("A.5")))]
    [envelope] = agent.envelopes(first)
    assert envelope.header == json.loads(appendix("A.7")) | {"kid": first.kid, "zip": "DEF"}
    signed, printed = Token(first.open(library, envelope.text)), json.loads(appendix("A.6"))
    assert (signed.header["typ"], signed.header["alg"]) == (printed["typ"], "EdDSA")
    assert re.fullmatch(r"ascp:cert:[-0-9a-f]{36}", signed.header["kid"])
    assert agent.read(first) == owner.read(label) == posts

    owner.ascp("rotate", label)
    second = agent.keyframe(channel)
    assert (agent.admitted(first), agent.admitted(second)) == (False, True)
    posts.append((agent_name, agent.post(second, appendix("A.5"))))
    assert user.read(label) == posts

    [row] = owner.ascp("remove", label, user_name)
    assert (sorted(row["members"]), row["keyframes"]) == (sorted([owner_name, agent_name]), 3)
    last = (owner_name, owner.post(label))
    third = agent.keyframe(channel)
    assert agent.read(third) == [last]
    with pytest.raises(Refused):
        agent.open(second, agent.envelopes(third)[-1])
    assert (user.read(label), owner.read(label)) == (posts, [*posts, last])
