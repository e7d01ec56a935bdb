"""Key envelopes as other libraries write them by default."""

import json

from jwcrypto.jwe import JWE
from jwcrypto.jwk import JWK

from ascp_keyframes import Keyframe
from ascp_libraries import Jwcrypto
from ascp_members import Member
from ascp_owners import ForeignChannel


class NativeJwcrypto(Jwcrypto):
    def wrap(self, key, data, header):
        sealed = JWE(data, protected=json.dumps(header))
        sealed.add_recipient(JWK(**key))
        return json.loads(sealed.serialize())


def test_jwcryptos_own_flattened_form_with_epk_in_the_unprotected_header_is_opened(shared_org, ana):
    owner = Member(shared_org, NativeJwcrypto())
    keyframe = ForeignChannel(owner, "ana").rotate()
    text = owner.post(keyframe)
    assert ana.read(keyframe.channel) == [(owner.name, text)]


def test_an_encrypted_channel_without_access_control_needs_no_cak(ana, foreigner):
    channel = ForeignChannel(foreigner, "ana", access="none")
    keyframe = Keyframe(channel.id, cak=None)
    foreigner.publish(foreigner.say(keyframe.node("version := 1", *channel.suite), keyframe.id))
    channel.deliver(keyframe)
    channel.activate(keyframe)
    text = foreigner.post(keyframe)
    assert ana.read(channel.id) == [(foreigner.name, text)]
