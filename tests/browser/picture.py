"""Remake the README's picture of the report: `python -m tests.browser.picture`."""

import io
from pathlib import Path

from PIL import Image

import radial_opf
from radial_opf.examples import read_example
from tests.browser.chromium import headless_chromium

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "report.png"
WIDTH = 964


def main() -> None:
    with headless_chromium() as browser:
        page = browser.new_page(viewport={"width": WIDTH, "height": 1400}, device_scale_factor=1.5)
        page.set_content(radial_opf.solve(read_example("cigre_mv_der")).report())
        last = page.locator("section", has_text="Voltage along the feeders").bounding_box()
        shot = page.screenshot(clip={"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + 20})
    Image.open(io.BytesIO(shot)).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
