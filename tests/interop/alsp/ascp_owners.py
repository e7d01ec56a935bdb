"""A channel that another implementation owns."""

from ascp_keyframes import KEY_WRAP, Keyframe
from ascp_members import Member, fresh_name
from ascp_statements import annotation
from entries import new_id


class ForeignChannel:
    def __init__(
        self, owner: Member, *members: str, cipher: str = "A256GCM", access: str = "Ed25519"
    ) -> None:
        """Declares the channel and its members, but no keyframe."""
        self.owner = owner
        self.id, self.name = new_id(), fresh_name("theirs")
        self.cipher = cipher
        self.suite = (
            f'payload_cipher := "{cipher}"',
            'message_signing := "ECDSA-P256"',
            f'channel_access_alg := "{access}"',
        )
        self.members = members
        added = (annotation(self.id, f'member + "{name}"') for name in members)
        owner.publish(owner.say(self.node(), self.id), *map(owner.say, added))

    def node(self) -> str:
        return annotation(f'["channel", "{self.name}", "@{self.name}"]', *self.suite)

    def _draft(self, version: int | None) -> tuple[Keyframe, str]:
        """A key envelope has to hold a CAK, even where no proof is asked for."""
        keyframe = Keyframe(self.id, aes=None) if self.cipher == "none" else Keyframe(self.id)
        versions = [] if version is None else [f"version := {version}"]
        return keyframe, self.owner.say(keyframe.node(*versions, *self.suite), keyframe.id)

    def declare(self) -> Keyframe:
        keyframe, declaration = self._draft(1)
        self.owner.publish(declaration)
        return keyframe

    def activate(self, keyframe: Keyframe) -> None:
        self.owner.publish(self.owner.say(keyframe.activation()))

    def deliver(self, keyframe: Keyframe) -> None:
        self.owner.publish(*deliveries(self.owner, keyframe, *self.members))

    def rotate(self, *names: str, alg: str = KEY_WRAP, version: int | None = 1) -> Keyframe:
        """A new current keyframe, wrapped for these members, or else for all."""
        keyframe, declaration = self._draft(version)
        envelopes = deliveries(self.owner, keyframe, *names or self.members, alg=alg)
        activation = self.owner.say(keyframe.activation())
        self.owner.publish("".join([declaration, *envelopes, activation]))
        return keyframe


def deliveries(sender: Member, keyframe: Keyframe, *names: str, alg: str = KEY_WRAP) -> list[str]:
    known = sender.catalogue()
    return [
        sender.say(keyframe.delivery(keyframe.wrap(sender.library, recipient, alg)))
        for name in names
        for recipient in known.recipients(name)
    ]
