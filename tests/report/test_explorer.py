import http.client
import json
import pickle
import re
import socket
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from helpers import CLOSED_SIR, HERE, model
from playwright.sync_api import expect

import endemia
from endemia.report.explorer.frames import LATER, Frames, searched, simulated
from endemia.report.explorer.subject import Source
from endemia.report.explorer.view import range_of

pytestmark = pytest.mark.xdist_group("explorer")
expect.set_options(timeout=40_000)

SIS = """model Colds
param beta = 0.5 in [0, 1]
param gamma = 0.2
state S = 1 - I, I = 0.01
S -> I : beta * S * I
I -> S : per capita gamma
"""


def frames_of(subject, **options):
    return Frames(Source(lambda: subject, **options).read())


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    file = tmp_path_factory.mktemp("explorer") / "colds.epi"
    file.write_text(SIS, "utf-8")
    with endemia.explore(file, browser=False, wait=False) as explorer:
        yield explorer, file


@pytest.fixture
def page(browser, served):
    """Afterwards it checks that the page asked only its own server, and raised nothing."""
    (explorer, file), faults = served, []
    file.write_text(SIS, "utf-8")
    page = browser.new_page(viewport={"width": 1300, "height": 950})
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda sent: sent.url.startswith((explorer.url, "data:", "blob:")) or faults.append(sent.url))
    page.goto(explorer.url)
    expect(page.locator(".r0")).to_have_text("2.5")
    yield page
    page.close()
    assert not faults


def drawn(page, source, column):
    return page.evaluate(
        "([name, key]) => [...Bokeh.documents[0].get_model_by_name(name).data[key]]"
        ".map(part => part.length ? [...part] : part)",
        [source, column],
    )


def type_in(page, name, text):
    box = page.get_by_placeholder(name, exact=True)
    box.fill(text)
    box.press("Enter")


def test_everything_follows_a_slider_and_the_values_download(page):
    track = page.locator(".noUi-base").first.bounding_box()
    page.locator(".noUi-handle").first.hover()
    page.mouse.down()
    page.mouse.move(track["x"] + track["width"] + 30, track["y"], steps=4)
    expect(page.locator(".r0")).to_have_text("5")  # with the button still down
    page.mouse.up()
    assert drawn(page, "here", "x") == [1, 1]
    assert drawn(page, "here", "y") == pytest.approx([0, 0.8])
    (times,), (infected,) = drawn(page, "infected", "xs"), drawn(page, "infected", "ys")
    assert infected == pytest.approx(0.8 / (1 + 79 * np.exp(-0.8 * np.array(times))), rel=1e-6)
    assert drawn(page, "path", "y") == infected
    expect(page.locator(".equilibria")).to_contain_text("proven complete")
    expect(page.locator(".bifurcation")).to_contain_text("transcritical at beta = 0.2 ")

    type_in(page, "gamma", "1 / 4")
    expect(page.locator(".r0")).to_have_text("4")
    type_in(page, "I", "0.02")
    expect(page.get_by_placeholder("S", exact=True)).to_have_value("0.98")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    saved = endemia.parse(Path(download.value.path()).read_text("utf-8"))
    assert saved == endemia.parse(SIS).with_values(beta=1, gamma="1 / 4", I=0.02)  # S keeps its formula

    type_in(page, "gamma", "1 / gama")
    expect(page.get_by_role("alert")).to_contain_text("unknown name 'gama'")
    page.get_by_role("button", name="Reset").click()
    expect(page.locator(".r0")).to_have_text("2.5")
    expect(page.get_by_role("alert")).to_have_count(0)


@pytest.mark.slow
def test_it_follows_the_file_and_shows_errors_and_the_users_words_as_text(page, served):
    file, markup = served[1], "<img src=x onerror=window.ran=1>"
    type_in(page, "beta", "0.8")
    expect(page.locator(".r0")).to_have_text("4")
    file.write_text(SIS.replace("capita gamma", f"capita gama  # {markup}"), "utf-8")
    expect(page.get_by_role("alert")).to_contain_text("colds.epi:6:21 E201 unknown name 'gama'")

    grouped = SIS.replace("state S = 1 - I, I", f'group g = "{markup}", "$$x$$", c, d, e, f\nstate S[g] = 1 - I, I[g]')
    file.write_text(grouped.replace("Colds", markup).replace("0.2", f"0.1  # {markup}"), "utf-8")
    expect(page.locator(".r0")).to_have_text("8")  # the edit holds, and so does the other slider
    expect(page.get_by_role("alert")).to_have_count(0)
    expect(page.locator("h1")).to_have_text(markup)
    expect(page.locator(".equilibria")).to_contain_text("0.875")  # of so many states, from the second process
    expect(page.locator(".infected h2")).to_contain_text(markup)
    assert (page.locator("img").count(), page.evaluate("window.ran")) == (0, None)


@pytest.mark.parametrize(
    ("path", "headers", "status"),
    [
        ("/static/js/bokeh.min.js", {}, 200),
        ("/", {"Host": "elsewhere.test"}, 403),
        ("/", {"Origin": "http://elsewhere.test"}, 403),
        ("/ws", {"Origin": "http://elsewhere.test", "Upgrade": "websocket", "Connection": "Upgrade"}, 403),
        ("/autoload.js?bokeh-autoload-element=1", {}, 403),
    ],
)
def test_other_origins_are_refused(served, path, headers, status):
    address = urlsplit(served[0].url)
    assert address.hostname == "127.0.0.1"
    connection = http.client.HTTPConnection(address.netloc)
    connection.request("GET", path, headers=headers)
    assert connection.getresponse().status == status
    connection.close()


@pytest.mark.slow
def test_the_command_gives_its_address_and_serves_the_page():
    words = [sys.executable, "-m", "endemia", "explore", "si", "--no-browser", "--json"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            url = json.loads("".join(iter(process.stdout.readline, "}\n")) + "}")["url"]
            connection = http.client.HTTPConnection(urlsplit(url).netloc)
            connection.request("GET", "/")
            answer = connection.getresponse()
            assert (answer.status, answer.headers["Content-Security-Policy"][:18]) == (200, "default-src 'self'")
        finally:
            process.kill()


def test_bad_input_is_refused_before_serving(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        refusals = {
            "E024": ["si", "--port", taken.getsockname()[1]],
            "E004": ["missing.epi"],
            "E304": ["si", "--data", "cases.csv"],
            "E010": ["si", "--until", "-1"],
        }
        for code, words in refusals.items():
            outcome = command("explore", *words, "--no-browser")
            assert (outcome.status, outcome.err[:4]) == (2, code)


def test_followed_equilibria_are_the_proven_ones_on_both_sides_of_the_threshold():
    frames = frames_of(endemia.load("measles"))
    frames.at({}, is_resting=True)
    for p in (0.5, 0.95, 0.9):
        frame = frames.at({"p": p})
        proven = endemia.equilibria(frame.model)
        assert frame.are_followed
        assert [(point.kind, point.type) for point in frame.equilibria] == [
            (point.kind, point.type) for point in proven
        ]
        for point, other in zip(frame.equilibria, proven, strict=True):
            assert point.state == pytest.approx(other.state, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["seasonal", "sirs-delay", "two-patch-discrete", "pulse-vaccination", "multigroup"])
def test_every_kind_of_model_fills_its_frame(name):
    subject = Source(lambda: endemia.load(name)).read()
    varied = subject.model.parameter_names[1]
    frame = Frames(subject).at({varied: 0.9 * subject.model.values[varied]}, is_resting=True)
    assert frame.run.times[-1] == subject.until
    assert frame.r0.value > 0
    assert len(frame.equilibria)


def test_a_run_that_fails_says_why_and_leaves_the_rest():
    frame = frames_of(model(CLOSED_SIR + "; param v = 0; S -> R : v")).at({"v": 500})
    assert frame.run.startswith("E401")
    assert frame.values["v"] == 500


def test_data_are_compared_with_counts_over_their_own_intervals(tmp_path):
    (tmp_path / "a.csv").write_text("t,deaths\n1,60\n2,25\n4,\n5,1\n")
    decay = model("param k = 1; state I = 100; I -> : k * I as died; observe deaths ~ poisson(died)")
    (pairing,) = frames_of(decay, data=tmp_path / "a.csv").at({"k": 0.5}).data
    assert pairing.measured == pytest.approx([60, 25, np.nan, 1], nan_ok=True)
    assert pairing.expected == pytest.approx(100 * np.exp(-0.5 * pairing.times) * np.expm1(0.5))


@pytest.mark.slow
def test_sliders_keep_to_bounds_and_to_whole_shapes():
    subject = model("param n = 2, p = 0.2 in [0.1, 0.5], a = -2; state E = 1, I = 0; E -> I : after erlang(n, p - a)")
    shape, share, negative = (range_of(subject, name) for name in ("n", "p", "a"))
    assert (shape.low, shape.step) == (1, 1)
    assert (share.low, share.high) == (0.1, 0.5)
    assert negative.low < -2 < 0 < negative.high


@pytest.mark.slow
def test_a_model_in_continuous_age_is_explored(browser):
    """With one death rate at all ages, the totals obey ordinary equations, and X falls exponentially with age."""
    with endemia.explore("age-sir-type2", until=5, browser=False, wait=False) as explorer:
        page, faults = browser.new_page(viewport={"width": 1300, "height": 950}), []
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(explorer.url)
        expect(page.locator(".r0")).to_have_text("6")
        expect(page.locator(".equilibria")).to_contain_text("found by search")
        type_in(page, "beta", "20.2")
        expect(page.locator(".r0")).to_have_text("10")
        expect(page.locator(".age")).to_have_text("5 years")  # 1 / (force + death rate), with a force of 0.18
        expect(page.locator(".equilibria tr").last).to_contain_text(re.compile(r"endemicstable\s+5000"))
        (ages, *_), (susceptible, *_) = drawn(page, "profile", "xs"), drawn(page, "profile", "ys")
        assert susceptible == pytest.approx(1000 * np.exp(-0.2 * np.array(ages)), abs=1e-3)
        expect(page.locator(".infected p.caption")).to_have_text("")
        (times,), (infected,) = drawn(page, "infected", "xs"), drawn(page, "infected", "ys")
        totals = model(
            "state X = 49500, Y = 500; -> X : 1000; X -> : X / 50; X -> Y : 20.2 * X * Y / 50000; Y -> : 2.02 * Y"
        )
        assert infected == pytest.approx(endemia.simulate(totals, times)["Y"], abs=0.01 * max(infected))
        expect(page.locator(".bifurcation")).to_contain_text("transcritical at beta = 2.02 ", timeout=120_000)
        page.close()
    assert not faults


@pytest.mark.slow
def test_nothing_slow_is_done_for_a_moving_slider_in_continuous_age():
    frames = frames_of(endemia.load("rubella-age-shift"))
    first = frames.at({}, is_resting=True)
    assert (first.run, first.equilibria, first.is_search_due) == (None, LATER, True)
    frames.last = searched(first.model)["equilibria"]
    frame = frames.at({"p": 0.3})
    (point,) = frame.equilibria
    assert (frame.run, frame.are_followed, point.stable) == (None, True, None)
    assert point.state == pytest.approx(endemia.equilibria(frame.model).last.state, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["reaction-diffusion", HERE / "released" / "models" / "shedding.epi"], ids=["space", "clock"]
)
def test_a_run_on_a_mesh_comes_whole_from_another_process(name):
    frame = frames_of(endemia.load(name), until=20).at({}, is_resting=True)
    parts = pickle.loads(pickle.dumps(simulated(frame.model, frame.until)))
    assert parts["run"].times[-1] == 20
    assert (parts["final_profile"] is not None) == (name == "reaction-diffusion")
