"""The relay as `docs/operations.md` sets it up, and the tests that the documents name."""

import re
import shlex
import socket
import ssl
import subprocess
import time
from contextlib import closing
from http.client import HTTPSConnection
from pathlib import Path

import pytest

from organisation import Organisation
from transfers import pull
from transport import PATIENCE

PROJECT = Path(__file__).parents[3]
MANUAL = (PROJECT / "docs/operations.md").read_text()


def example(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)[0]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def serve(org, *flags):
    """Starts the relay, and returns the URL that it listens on."""
    org.relay = org.spawn("relay", *flags, stderr=subprocess.DEVNULL)
    return org.relay.stdout.readline().strip().removeprefix("listening on ")


def status(org, port, path):
    context = ssl.create_default_context(cafile=org.folder / "chain")
    with closing(HTTPSConnection("127.0.0.1", port, timeout=PATIENCE, context=context)) as web:
        web.request("GET", path)
        with web.getresponse() as answer:
            return answer.status


def check_conversation(org):
    org.device("ana")
    org.device("bo")
    me = org.newcomer("py").join()
    me.publish_card()
    log = org.group("ana", "team", "bo", "py")
    org.run("ana", "send", "team", "hello")
    assert org.texts("bo", "team") == ["hello"]
    assert len(pull(me.connect(), log)) == len(org.run("bo", "journal", "team"))


@pytest.fixture
def host(tmp_path):
    """An organisation whose relay has not started, with a certificate in `chain` and `key`."""
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=relay"
    files = "-addext subjectAltName=IP:127.0.0.1 -out chain -keyout key"
    subprocess.run(["openssl", *request.split(), *files.split()], cwd=tmp_path, check=True)
    with closing(Organisation(tmp_path)) as org:
        yield org


def test_the_service_units_command_serves_health_and_keeps_metrics_private(host):
    port = free_port()
    command = re.findall(r"ExecStart=\S+ (.*)", example("ini").replace("\\\n", ""))[0]
    for theirs, ours in [
        ("[::]:443", f"127.0.0.1:{port}"),
        ("relay.example.org", f"127.0.0.1:{port}"),
        ("%d/", ""),
        (":9400", ":0"),
    ]:
        command = command.replace(theirs, ours)
    assert serve(host, *shlex.split(command)) == f"wss://127.0.0.1:{port}"
    assert (status(host, port, "/health"), status(host, port, "/metrics")) == (200, 404)
    check_conversation(host)


def test_a_relay_serves_on_ipv6(host):
    assert serve(host, "relay", "--listen", "[::1]:0").startswith("wss://[::1]:")
    host.device("ana")
    host.device("bo")
    host.group("ana", "team", "bo")
    host.run("ana", "send", "team", "hello")
    assert host.texts("bo", "team") == ["hello"]


def test_a_relay_serves_behind_nginx(host):
    port, certificates = free_port(), "/etc/letsencrypt/live/relay.example.org"
    flags = f"--behind-proxy --tls-cert chain --public-url wss://127.0.0.1:{port}".split()
    inner = serve(host, "relay", "--listen", "127.0.0.1:0", *flags).removeprefix("ws://")
    server = example("nginx")
    for theirs, ours in [
        ("listen 443", f"listen 127.0.0.1:{port}"),
        ("127.0.0.1:7400", inner),
        (f"{certificates}/fullchain.pem", "chain"),
        (f"{certificates}/privkey.pem", "key"),
    ]:
        server = server.replace(theirs, ours)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    alone = "daemon off; master_process off; pid pid; error_log stderr; events {}"
    (host.folder / "conf").write_text(f"{alone} http {{ access_log off; {folders} {server} }}")
    nginx = subprocess.Popen(["nginx", "-p", host.folder, "-c", "conf", "-e", "stderr"])
    host.processes.enter_context(nginx)
    host.processes.callback(nginx.kill)
    while not (host.folder / "pid").exists():
        assert nginx.poll() is None
        time.sleep(0.05)
    assert status(host, port, "/health") == 200
    check_conversation(host)


@pytest.mark.parametrize(
    "table", sorted(PROJECT.glob("docs/*-conformance.md")), ids=lambda it: it.stem
)
def test_a_conformance_table_names_only_tests_that_exist(table):
    files = [*PROJECT.glob("tests/**/*.py"), *PROJECT.glob("tests/**/*.rs")]
    files += PROJECT.glob("*/tests/**/*.rs")
    source = "".join(file.read_text() for file in files)
    rows = [row.split("|")[-2] for row in table.read_text().splitlines() if row.startswith("|")]
    named = set(re.findall(r"`(\w+)`", "".join(rows)))
    assert named
    assert named - set(re.findall(r"(?:def|fn) (\w+)\(", source)) == set()
