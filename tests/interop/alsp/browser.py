"""Enough of a browser to go through the provider's pages."""

import re
from html import unescape
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit
from urllib.request import HTTPCookieProcessor, HTTPHandler, OpenerDirector

from transport import PATIENCE

FORM = re.compile(r'<form [^>]*action="([^"]*)"[^>]*>(.*?)</form>', re.DOTALL)
HIDDEN = re.compile(r'<input type="hidden" name="([^"]*)" value="([^"]*)"')


def query_of(url: str) -> dict[str, str]:
    return dict(parse_qsl(urlsplit(url).query))


class Browser:
    """Stops before the redirect to `/callback`, so that a test can look at it or change it."""

    def __init__(self) -> None:
        self.opener = OpenerDirector()
        self.opener.add_handler(HTTPHandler())
        self.opener.add_handler(HTTPCookieProcessor())
        self.url = self.page = ""
        self.status = 0

    def open(self, url: str, form: dict[str, str] | None = None) -> None:
        assert urlsplit(url).hostname == "127.0.0.1", url
        data = None if form is None else urlencode(form).encode()
        with self.opener.open(url, data, PATIENCE) as response:
            self.url, self.status, self.page = url, response.status, response.read().decode()
            location = response.headers["Location"]
        if location:
            self.url = urljoin(url, location)
            if urlsplit(self.url).path != "/callback":
                self.open(self.url)

    def submit(self, **fields: str) -> None:
        form = FORM.search(self.page)
        assert form, self.page
        self.open(urljoin(self.url, unescape(form[1])), dict(HIDDEN.findall(form[2])) | fields)

    def log_in(self, address: str) -> None:
        """Sends each form until the provider has no more."""
        while FORM.search(self.page):
            assert self.status == 200, self.page
            asked = 'name="login"' in self.page
            self.submit(**{"login": address, "password": "any"} if asked else {})

    def cancel(self) -> None:
        [link] = re.findall(r'href="([^"]*/abort)"', self.page)
        self.open(urljoin(self.url, link))

    def call_back(self, **changes: str) -> None:
        callback = urlsplit(self.url)
        assert callback.path == "/callback", self.page
        self.open(callback._replace(query=urlencode(query_of(self.url) | changes)).geturl())
