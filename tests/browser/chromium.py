"""Find a Chromium for Playwright to drive, or install one."""

import fcntl
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

SETTING = "RADIAL_OPF_CHROMIUM"
PROGRAMS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
INSTALL_LIMIT_S = 900

Commands = list[list[str]]


@contextmanager
def headless_chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        with Path(__file__).open() as turn:  # Two test processes must not install at once.
            fcntl.flock(turn, fcntl.LOCK_EX)
            program = find_or_install(Path(playwright.chromium.executable_path), installers())
        # Chromium itself looks up its maker's hosts. No name resolves, so nothing leaves this machine.
        options = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server", "--disable-gpu"]
        yield (browser := playwright.chromium.launch(executable_path=program, args=options))
        browser.close()


def installers() -> list[Commands]:
    """Debian's package where that can be installed, since Playwright's download is often blocked, and then that."""
    debian = False
    with suppress(OSError):
        debian = platform.freedesktop_os_release()["ID"] == "debian" and os.geteuid() == 0
    package = [["apt-get", "update"], ["apt-get", "install", "--yes", "--no-install-recommends", "chromium"]]
    return [package] * debian + [[[sys.executable, "-m", "playwright", "install", "--no-shell", "chromium"]]]


def find_or_install(playwrights_own: Path, ways: list[Commands]) -> str:
    if chosen := os.environ.get(SETTING):
        if found := shutil.which(chosen):
            return found
        raise RuntimeError(f"{SETTING} is {chosen!r}, which is no program. Mend it, or unset it.")
    failures, waiting = [], iter(ways)
    while not (found := next(filter(None, map(shutil.which, [playwrights_own, *PROGRAMS])), None)):
        if (commands := next(waiting, None)) is None:
            cure = f"Install Chromium or Chrome, and put it on PATH or its path in {SETTING}."
            raise RuntimeError("\n".join([f"The tests need a browser, and none could be installed. {cure}", *failures]))
        failures += _run(commands)
    return str(found)


def _run(commands: Commands) -> list[str]:
    """What went wrong, if anything."""
    environment = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
    for command in commands:
        try:
            subprocess.run(
                command, env=environment, capture_output=True, text=True, timeout=INSTALL_LIMIT_S, check=True
            )
        except (OSError, subprocess.SubprocessError) as error:
            return [f"`{' '.join(command)}` failed: {str(getattr(error, 'stderr', None) or error)[-400:]}"]
    return []
