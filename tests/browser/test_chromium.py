import sys

import pytest

from tests.browser.chromium import SETTING, find_or_install

FAILING = [[sys.executable, "-c", "raise SystemExit('the download is blocked')"]]


@pytest.fixture(autouse=True)
def no_browser(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv(SETTING, raising=False)


def test_a_missing_browser_is_installed_in_the_first_way_that_works(tmp_path):
    program = tmp_path / "chromium"
    working = [[sys.executable, "-c", f"import pathlib; pathlib.Path({str(program)!r}).touch(0o755)"]]
    assert find_or_install(tmp_path / "own", [FAILING, working]) == str(program)


def test_where_none_works_the_message_says_why_and_what_to_do(tmp_path):
    with pytest.raises(RuntimeError, match=f"(?s){SETTING}.*failed: the download is blocked"):
        find_or_install(tmp_path / "own", [FAILING])
