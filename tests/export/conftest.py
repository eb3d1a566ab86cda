import pytest
from browser import OpenPage, chromium


@pytest.fixture(scope="session")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def opened(browser, tmp_path):
    def open_page(model, device=None, **choices):
        model.write_html(tmp_path / "page.html", **choices)
        return OpenPage(browser, tmp_path / "page.html", **(device or {}))

    return open_page
