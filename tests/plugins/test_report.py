"""The HTML report."""

from html.parser import HTMLParser
from pathlib import Path

import pytest

from support.simulated import observe
from undrift import UndriftWarning
from undrift_steps import deglitch, estimate_noise, naive_map, report, sls_iterative

MARKUP = '<script>alert("$x^$")</script> & {{ 7 * 7 }}'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_is_whole_and_self_contained_and_users_text_stays_text(here):
    data = observe(detectors=64, size=300, legs=6, glitches=0.001, knee=0.3).replace(unit=MARKUP)
    with pytest.warns(UndriftWarning) as warned:
        data = estimate_noise(deglitch(sls_iterative(sls_iterative(data), order=1, per="leg")))
    report(naive_map(data), data, title=MARKUP)
    page = Page("report.html")
    assert page.text.count(MARKUP) >= 3
    assert "script" not in {tag for tag, _ in page.tags}
    links = [value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert sum(link.startswith("data:image/") for link in links) >= 8
    for words in (str(warned[0].message), f"{data.count_flags()['glitch']:,}", "step: estimate_noise"):
        assert words in page.text


def test_a_map_alone_gets_a_page(here):
    report(naive_map(observe(detectors=16, size=200, legs=4)), path="deep/page.html")
    assert "pixels of 6.4 arcsec" in Page("deep/page.html").text
