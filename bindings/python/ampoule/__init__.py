"""End-to-end encrypted group messaging, for asyncio.

A `Node` is one device: `Node.join` makes one from an invite, and `Node.open` opens it again.
A `Relay` carries an organisation's messages, and can read none of them.

    async with Node.open("ana") as node:
        events = await node.events()
        node.connect()
        async for event in events:
            if isinstance(event, MessageEvent):
                print(event.message.sender, event.message.text)

Every error is an `AmpouleError`, with a subclass for each kind.
"""

from ._native.api import *  # noqa: F403
from ._native.api import __all__ as __all__
