"""The `ascp` commands of one real device."""

from ascp_members import fresh_name
from entries import new_id
from organisation import Organisation
from signing import Fields
from transport import PATIENCE
from wire import timestamp


class Home:
    def __init__(self, org: Organisation, name: str) -> None:
        self.org, self.name = org, name
        org.device(name)

    def ascp(self, *args: str) -> list[Fields]:
        return self.org.run(self.name, "ascp", *args)

    def create(self, *members: str, cleartext: bool = False) -> str:
        """Returns the channel's id, which works wherever its name does."""
        flags = ["--cleartext"] if cleartext else []
        [channel] = self.ascp("create", fresh_name("ours"), *flags)
        if members:
            self.ascp("add", channel["id"], *members)
        return str(channel["id"])

    def listed(self, channel: str) -> Fields:
        [row] = (row for row in self.ascp("list") if row["id"] == channel)
        return row

    def draft(self, text: str = "") -> tuple[str, str]:
        """A file's name and its text, which is a new note unless one is given."""
        text = text or f'[{new_id()}, {new_id()}, {timestamp()}, ["document", "ours", "ü"]];\n'
        (self.org.folder / "draft.txt").write_bytes(text.encode())
        return "draft.txt", text

    def post(self, channel: str, text: str = "") -> str:
        file, text = self.draft(text)
        self.ascp("post", channel, file)
        return text

    def cannot_post(self, channel: str) -> str:
        return failure(self.org, self.name, "ascp", "post", channel, self.draft()[0])

    def read(self, channel: str) -> list[tuple[str, str]]:
        return [(row["author"], row["text"]) for row in self.ascp("read", channel)]

    def statuses(self, channel: str) -> list[str]:
        return [row["status"] for row in self.ascp("read", channel, "--all")]

    def trust(self, name: str) -> Fields:
        [report] = self.ascp("trust", name)
        return report


def failure(org: Organisation, home: str, *args: str) -> str:
    """What a command that has to fail says of it."""
    process = org.spawn(home, "--json", *args)
    output, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 1, output + errors
    return errors
