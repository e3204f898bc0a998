"""Milliseconds for one update of the explorer on measles: in Python alone, and from slider to painted page."""

import os
import shutil
import time

import numpy as np

import endemia
from endemia.report.explorer.frames import Frames
from endemia.report.explorer.subject import Source

# Down through the threshold and back, so that the endemic state is lost and must be found again.
BETAS = np.concatenate([np.arange(1090, 0, -40), np.arange(30, 1100, 40)]).astype(float).tolist()
DRAG = """async (values) => {
    const page = Bokeh.documents[0], slider = page.get_model_by_name("slider beta")
    const here = page.get_model_by_name("here")
    const painted = () => new Promise(done => requestAnimationFrame(() => setTimeout(done)))
    const times = []
    for (const value of values) {
        const began = performance.now()
        slider.value = value
        while (here.data.x[0] !== value) await new Promise(done => setTimeout(done, 1))  // the last part to change
        await painted()
        times.push(performance.now() - began)
    }
    return times
}"""


def in_python() -> list[float]:
    frames, times = Frames(Source(lambda: endemia.load("measles")).read()), []
    frames.at({}, is_resting=True)
    for beta in BETAS:
        began = time.perf_counter()
        frames.at({"beta": beta})
        times.append(1e3 * (time.perf_counter() - began))
    return times


def in_browser(path: str) -> list[float]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, endemia.explore("measles", browser=False, wait=False) as explorer:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])
        page = browser.new_page(viewport={"width": 1366, "height": 950})
        page.goto(explorer.url)
        page.get_by_text("transcritical").wait_for()
        return page.evaluate(DRAG, BETAS)


def main() -> None:
    found = {"Run, R0 and equilibria": in_python()}
    if path := os.environ.get("ENDEMIA_BROWSER") or shutil.which("chromium"):
        found["From slider to painted page, in headless Chromium"] = in_browser(path)
    print(
        f"\nThe explorer on measles, over {len(BETAS)} updates\n\n| | Median | 90th percentile |\n| --- | --- | --- |"
    )
    for name, times in found.items():
        print(f"| {name} | {np.median(times):.0f} ms | {np.percentile(times, 90):.0f} ms |")


if __name__ == "__main__":
    main()
