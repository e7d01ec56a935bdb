"""A command that root runs on somebody else's home."""

import os
import subprocess

NOBODY = 65534


def test_the_files_that_root_writes_belong_to_the_homes_owner(org):
    org.device("ana")
    org.group("ana", "team")
    (org.folder / "photo").write_bytes(os.urandom(1000))
    home, is_root = org.folder / "ana", os.geteuid() == 0
    owner = NOBODY if is_root else os.geteuid()
    for path in [home, *home.rglob("*")]:
        os.chown(path, owner, -1)
    keys = (home / "ampoule.keys").read_bytes()

    root = [] if is_root else ["sudo", "-n"]
    ampoule = [*root, "env", "AMPOULE_HOME_PASSPHRASE=secret", org.binary, "--home", "ana"]
    for command in ["group rekey team", "send team --attach photo", "gc", "home lock", "sync"]:
        subprocess.run([*ampoule, *command.split()], cwd=org.folder, check=True)
        assert {path.name for path in home.rglob("*") if path.stat().st_uid != owner} == set()
    assert (home / "ampoule.keys").read_bytes() != keys
    assert any((home / "attachments").iterdir())
