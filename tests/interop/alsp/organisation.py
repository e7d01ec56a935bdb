"""A real relay and real devices, run from the binary in `AMPOULE`."""

import json
import os
import re
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

from client import Client
from invites import read_invite
from journals import channel_of
from signing import Fields
from transport import PATIENCE


class Organisation:
    relay: subprocess.Popen[str]
    url: str

    def __init__(self, folder: Path) -> None:
        self.binary = str(Path(os.environ["AMPOULE"]).resolve())
        self.folder = folder
        self.clients: list[Client] = []
        # How far the clock of each of these homes is off, as `faketime` takes it.
        self.clock_offsets: dict[str, str] = {}
        self.processes = ExitStack()

    def spawn(self, home: str, *args: str, stderr: int = subprocess.PIPE) -> subprocess.Popen[str]:
        offset = self.clock_offsets.get(home)
        clock = ["faketime", "-m", "--exclude-monotonic", "-f", offset] if offset else []
        process = subprocess.Popen(
            [*clock, self.binary, "--home", home, *args],
            cwd=self.folder,
            env={**os.environ, "AMPOULE_PASSPHRASE": "x"},
            text=True,
            stdout=subprocess.PIPE,
            stderr=stderr,
            # Python ignores SIGXFSZ. A child that does too sees a file size limit as a full disk.
            restore_signals=False,
        )
        self.processes.enter_context(process)
        self.processes.callback(process.kill)
        return process

    def run(self, home: str, *args: str) -> list[Fields]:
        process = self.spawn(home, "--json", *args)
        output, errors = process.communicate(timeout=3 * PATIENCE)
        assert process.returncode == 0, errors
        # `splitlines` would also split at a U+2028 inside a string.
        return [json.loads(line) for line in output.split("\n") if line]

    def start_relay(self, *flags: str) -> None:
        with (self.folder / "relay.log").open("a") as log:
            serve = ("relay", "--listen", "127.0.0.1:0", *flags)
            self.relay = self.spawn("relay", *serve, stderr=log.fileno())
        assert self.relay.stdout
        line = self.relay.stdout.readline().strip()
        assert line.startswith("listening on wss://127.0.0.1:"), line
        self.url = line.removeprefix("listening on ")
        for client in self.clients:
            client.url = self.url

    def stop_relay(self, how: signal.Signals = signal.SIGTERM) -> None:
        self.relay.send_signal(how)
        self.relay.wait(PATIENCE)

    def peak_memory(self) -> int:
        """The most bytes that the relay has had resident."""
        status = Path(f"/proc/{self.relay.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024

    def invite(self, name: str) -> str:
        return str(self.run("relay", "invite", name)[0]["link"])

    def newcomer(self, name: str, curve: str = "Ed25519") -> Client:
        self.clients.append(Client(read_invite(self.invite(name)), curve))
        return self.clients[-1]

    def device(self, name: str) -> None:
        """Makes the home `name` a real device of a new identity."""
        self.run(name, "join", self.invite(name), "--kit", f"{name}.kit")

    def group(self, founder: str, name: str, *members: str) -> str:
        """Returns the id of the new group's log."""
        [group] = self.run(founder, "group", "create", name)
        if members:
            self.run(founder, "group", "add", name, *members)
        return channel_of(bytes.fromhex(group["id"]))

    def texts(self, home: str, group: str, *flags: str) -> list[str]:
        return [message["text"] for message in self.run(home, "read", group, *flags)]

    def close(self) -> None:
        for client in self.clients:
            client.close()
        self.processes.close()
