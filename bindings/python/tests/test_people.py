"""A back end that signs users up."""

import asyncio
import json
import time
from urllib.parse import parse_qsl

import pytest
from jwcrypto import jwk, jwt

import ampoule as a


async def test_a_back_end_invites_suspends_and_removes_people(site):
    ana, people = await site.join("ana"), a.RelayHome(site.folder / "relay")
    expected = a.Person("ana", a.PersonState.ACTIVE, 1, ana.identity.fingerprint, None)
    assert await people.people() == [expected]

    await people.suspend("ana")
    await ana.disconnect()
    with pytest.raises(a.UnknownDeviceError):
        await ana.sync()
    await people.resume("ana")
    await ana.sync()
    assert (await people.remove("ana")).state == a.PersonState.REMOVED
    assert a.inspect_link(await people.invite_again("ana")).is_invite
    with pytest.raises(a.UnknownIdentityError):
        await people.suspend("nobody")


class Provider:
    """An OpenID provider at which Ana has always confirmed her device code already."""

    def __init__(self):
        self.key = jwk.JWK.generate(kty="EC", crv="P-256", kid="1")
        self.issuer = self.nonce = None

    async def serve(self, reader, writer):
        head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
        length = int(head.partition("content-length: ")[2].partition("\r")[0] or 0)
        form = dict(parse_qsl((await reader.readexactly(length)).decode()))
        body = json.dumps(self.answer(head.split()[1], form))
        head = "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-type: application/json\r\n\r\n"
        writer.write((head + body).encode())
        writer.close()

    def answer(self, path, form):
        if path == "/keys":
            return {"keys": [self.key.export_public(as_dict=True)]}
        if path == "/device":
            self.nonce = form["nonce"]
            code = {"device_code": "d", "user_code": "ABCD", "interval": 1}
            return {**code, "verification_uri": f"{self.issuer}/confirm"}
        if path == "/token":
            claims = {"iss": self.issuer, "aud": "app", "sub": "1", "nonce": self.nonce}
            claims |= {"email": "ana@example.org", "email_verified": True}
            claims |= {"iat": int(time.time()), "exp": int(time.time()) + 300}
            token = jwt.JWT(header={"alg": "ES256", "kid": "1"}, claims=claims)
            token.make_signed_token(self.key)
            return {"id_token": token.serialize()}
        return {
            "issuer": self.issuer,
            "jwks_uri": f"{self.issuer}/keys",
            "device_authorization_endpoint": f"{self.issuer}/device",
            "token_endpoint": f"{self.issuer}/token",
        }


async def test_someone_joins_by_logging_in(tmp_path):
    provider, kit = Provider(), a.Kit(tmp_path / "kit", "six geese cross a pond")
    async with await asyncio.start_server(provider.serve, "127.0.0.1") as server:
        provider.issuer = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        options = a.RelayOptions(provider=a.OpenIdProvider(provider.issuer, "app", ["example.org"]))
        async with a.Relay.start(tmp_path / "relay", options=options) as relay:
            link, login = await relay.home.login_link(), a.Login.device_code()
            joining = asyncio.create_task(
                a.Node.join_by_login(tmp_path / "ana", link, "ana@example.org", kit, login)
            )
            assert await login.prompt() == a.LoginPrompt(f"{provider.issuer}/confirm", "ABCD")
            async with await joining as ana:
                assert ana.identity.name == "ana@example.org"


async def test_a_login_whose_join_fails_first_has_no_prompt(site):
    login = a.Login.browser()
    prompt = asyncio.create_task(login.prompt())
    with pytest.raises(a.BadLinkError):
        await a.Node.join_by_login(site.folder / "ana", "no link", "ana", site.kit("ana"), login)
    assert await prompt is None
