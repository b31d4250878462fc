import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def opened(browser):
    """Opens a file with the network off. Any error, dialog or request of the page fails the test."""
    faults = []
    with browser.new_context(offline=True, viewport={"width": 1400, "height": 900}) as context:

        def open_file(path):
            page = context.new_page()
            page.on("pageerror", faults.append)
            page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on(
                "request", lambda request: request.url.partition("#")[0] != path.as_uri() and faults.append(request.url)
            )
            page.goto(path.as_uri())
            return page

        yield open_file
    assert faults == []
