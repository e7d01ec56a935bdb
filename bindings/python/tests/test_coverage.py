"""Whatever the Rust library offers has a counterpart, or is listed here as left out.

All three packages are generated from one library, so Python stands for the others.
"""

import dataclasses
import enum
import re
from pathlib import Path

import pytest

import ampoule

ROOT = Path(__file__).parents[3]
FOLDERS = ["src", "engine/src", "journal/src"]
SOURCE = "\n".join(
    path.read_text()
    for folder in FOLDERS
    for path in sorted((ROOT / folder).rglob("*.rs"))
    if "bin" not in path.relative_to(ROOT).parts
)

# Rust's types, where the package calls them otherwise.
CLASSES = {"KitFile": "Kit", "Notification": "PushNotification", "Progress": "ProgressReport"}

# Rust's operations and fields, where the package has them under other names.
RENAMED = {
    "Node": {
        "change_cache_settings": "Node.set_cache_settings",
        "change_profile": "Node.set_display_name",
        "export": "Node.export_bundle",
        "export_with_attachments": "Node.export_bundle",
        "import": "Node.import_bundle",
        "join_unsynced": "Node.join",
        "link_device_with_history": "Node.link_device",
        "link_device_with_kit": "Node.link_device",
        "on_progress": "Node.progress",
        "on_transfer": "Node.transfers",
        "events_after": "Node.events",
        "receive_push": "receive_push",
    },
    "Group": {"change_details": "Group.set_title", "change_policy": "Group.replace_policy"},
    "Channel": {"post": "Channel.send", "read_file": "Channel.save_file"},
    "KitFile": {"new": "Kit", "generate_key": "generate_kit_key", "copy_to": "Kit.save_as"},
    "Message": {"content": "Message.text"},
}

ASCP = "ASCP channels and endorsements are for tools, and need the whole directory"
INTERNAL = "it describes the ratchet, and means nothing to an app"
LEFT_OUT = {
    "Node": {
        "ascp_channel": ASCP,
        "ascp_channels": ASCP,
        "create_ascp_channel": ASCP,
        "directory": ASCP,
        "closed": "every stream fails once the node is closed",
    },
    "Channel": {
        "send_file": "attachments have taken the place of files in the log",
        "set_skip_window": "the policy sets it for a whole group",
    },
    "GroupStatus": {"context_epoch": INTERNAL},
    "ChannelStatus": dict.fromkeys(
        ["chan_epoch", "pending_bump", "current_gen", "last_checkpoint_gen"], INTERNAL
    ),
    "FactInfo": {"seat": INTERNAL},
}

RECORDS = [
    name
    for name in [*ampoule.__all__, *CLASSES]
    if dataclasses.is_dataclass(getattr(ampoule, CLASSES.get(name, name)))
    and f"\npub struct {name} {{" in SOURCE
]
PLAIN_ENUMS = [
    name for name in ampoule.__all__ if isinstance(getattr(ampoule, name), enum.EnumType)
]


def items(head, pattern):
    blocks = re.findall(rf"^{head} \{{\n(.*?)^\}}", SOURCE, re.MULTILINE | re.DOTALL)
    found = {name for block in blocks for name in re.findall(pattern, block, re.MULTILINE)}
    assert found, head
    return found


def variants(name):
    return items(f"pub enum {name}", r"^    ([A-Z]\w*)")


def exists(path):
    owner, _, member = path.partition(".")
    return hasattr(ampoule, owner) and (not member or hasattr(getattr(ampoule, owner), member))


def check_counterparts(type_name, names):
    renamed, left_out = RENAMED.get(type_name, {}), LEFT_OUT.get(type_name, {})
    assert renamed.keys() | left_out.keys() <= names, "the lists name what Rust no longer has"
    owner = CLASSES.get(type_name, type_name)
    assert {it for it in names if not exists(renamed.get(it, f"{owner}.{it}"))} == left_out.keys()


@pytest.mark.parametrize("name", ["Node", "Group", "Channel", "KitFile"])
def test_each_operation_has_a_counterpart(name):
    check_counterparts(name, items(f"impl {name}", r"^    pub (?:async )?fn (\w+)"))


@pytest.mark.parametrize("name", RECORDS)
def test_each_field_has_a_counterpart(name):
    if name != "Picture":  # Its fields are private.
        check_counterparts(name, items(f"pub struct {name}", r"^    pub (\w+):"))


@pytest.mark.parametrize("name", PLAIN_ENUMS)
def test_a_plain_enum_has_every_variant(name):
    ours = {member.value.replace("-", "") for member in getattr(ampoule, name)}
    assert ours == {variant.lower() for variant in variants(name)}


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("Event", "Event"),
        ("ErrorKind", "Error"),
        ("ChangeKind", "Change"),
        ("TimelineItem", "TimelineItem"),
    ],
)
def test_each_variant_has_a_class(name, suffix):
    assert [variant for variant in variants(name) if not exists(variant + suffix)] == []


def test_each_kind_of_content_has_a_field():
    assert variants("Content") == {"Text", "Bytes", "File", "Custom", "Attachment"}
