"""A login that outlasts the time of an ordinary handshake."""

import signal
import time

from logins import open_portal

ORDINARY_HANDSHAKE = 20


def test_a_login_may_take_longer_than_an_ordinary_handshake(tmp_path):
    with open_portal(tmp_path) as portal:
        address = portal.new_address()
        login = portal.join(address)
        login.open_page()
        time.sleep(ORDINARY_HANDSHAKE + 2)
        login.browser.log_in(address)
        # A relay may need a moment for the provider's keys, which the newcomer has to wait for.
        portal.org.relay.send_signal(signal.SIGSTOP)
        login.browser.call_back()
        time.sleep(2)
        portal.org.relay.send_signal(signal.SIGCONT)
        assert login.outcome().result["identity"] == address
