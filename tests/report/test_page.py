import os
import re
import shutil
import subprocess
import threading
from html.parser import HTMLParser
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from fnpg_cli.report.charts import Row, row_chart
from fnpg_cli.report.page import render_page
from fnpg_cli.report.phrases import verdict

SECTIONS = ["verdict", "value", "lifts", "shares", "limits", "budget", "effects", "targeting", "drivers", "rules"]
SECTIONS += ["headroom", "weights", "calibration", "path", "bound"]
HOSTILE = '"></svg><img src=/x>'  # short enough not to be abridged


class Document(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, wanted):
        return [attributes for name, attributes in self.elements if name == wanted]


def test_the_verdict_comes_first_and_limits_only_when_there_are_any(limited, summary):
    assert [section["id"] for section in Document(render_page(limited)).all("section")] == SECTIONS
    free = [section["id"] for section in Document(render_page(summary)).all("section")]
    assert free == [name for name in SECTIONS if name not in ("limits", "budget")]


def test_true_regrets_stand_beside_the_bounds(exact, limited):
    assert render_page(exact).count("(true regret ") == 2 and "true regret" not in render_page(limited)


def test_a_lift_is_green_only_when_it_can_be_claimed(summary):
    assert render_page(summary).count('"span gain"') == 2
    summary["verdict"]["reasons"] = ["training_log"]
    assert '"span gain"' not in render_page(summary)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_shapes_are_to_scale(unit):
    rows = [Row("bar", -unit, ""), Row("dot", 2 * unit, "", (unit, 3 * unit)), Row("unknown", None, "")]
    chart = Document(row_chart("", rows, axis=True))
    (bar,), (dot,) = chart.all("rect"), chart.all("circle")
    span = next(line for line in chart.all("line") if "span" in line["class"])
    left, width, *places = (float(at[:-1]) for at in (bar["x"], bar["width"], span["x1"], dot["cx"], span["x2"]))
    assert [(place - left - width) / width for place in places] == pytest.approx([1, 2, 3], abs=0.01)


def test_degenerate_figures_stay_inside_their_plots(awkward):
    page = render_page(awkward("a"))
    places = re.findall(r'="([^" ]*)%"', page)
    assert places and all(0 <= float(place) <= 100 for place in places)
    assert "389 other actions" in page and len(page) < 50_000


@pytest.fixture
def browse(tmp_path):
    """Returns the DOM that Chromium builds from the page at /, and the paths that it asked for."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")

    def load(pages):
        asked = []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                asked.append(self.path)
                self.send_response(200)
                self.send_header("Content-Type", "text/html")
                self.end_headers()
                self.wfile.write(pages.get(self.path, "").encode())

        flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
        flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path}", "--dump-dom"]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # it will not start as root otherwise
        with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
            threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
            try:
                command = [browser, *flags, f"http://127.0.0.1:{server.server_port}/"]
                done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
            finally:
                server.shutdown()
        return Document(done.stdout), asked

    return load


def test_in_a_browser_labels_make_no_elements_and_nothing_is_requested(browse, awkward):
    summary = awkward(HOSTILE)
    # Without its content security policy, which would hide a request that the page tried to make.
    page, removed = re.subn(r"<meta http-equiv[^>]*default-src 'none'[^>]*>", "", render_page(summary))
    dom, asked = browse({"/": page})
    assert removed == 1 and asked == ["/"]
    assert [section["id"] for section in dom.all("section")] == [
        *SECTIONS[:6],
        "outcomes",
        "effects",
        "groups",
        *SECTIONS[7:],
    ]
    assert verdict(summary).headline in dom.text and f"always giving '{HOSTILE}'" in dom.text
    assert len(dom.all("svg")) > len(SECTIONS) and not dom.all("img") and not dom.all("script")


def test_in_a_browser_the_style_applies_and_a_phone_needs_no_scrolling_sideways(browse, awkward):
    frame = """<link rel="icon" href="data:,"><iframe src="/page" width="360" onload="
        const page = this.contentDocument, root = page.documentElement;
        const display = this.contentWindow.getComputedStyle(page.querySelector('.row')).display;
        document.body.append(`display ${display}, excess ${root.scrollWidth - root.clientWidth}`)"></iframe>"""
    dom, asked = browse({"/": frame, "/page": render_page(awkward("W" * 40))})
    assert dom.text.strip() == "display grid, excess 0" and asked == ["/", "/page"]
