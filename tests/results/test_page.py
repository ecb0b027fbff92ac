import base64
import io
from html.parser import HTMLParser

import numpy as np
from PIL import Image

import claire_py
from tests.support import phantom, rigid, saved


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def pictures(self, name):
        sources = [
            a["src"].split(",")[1] for tag, a in self.tags if tag == "img" and a["class"] == name
        ]
        return [
            np.asarray(Image.open(io.BytesIO(base64.b64decode(source))), float)
            for source in sources
        ]


def test_the_page_stands_alone_and_shows_the_improvement(registered):
    page = Page(registered / "report.html")
    assert all(
        a[key].startswith("data:") for _, a in page.tags for key in ("src", "href") if key in a
    )
    planes = list(zip(*map(page.pictures, ("fixed", "before", "after")), strict=True))
    assert len(planes) > 36
    assert all(
        np.abs(after - fixed).mean() < 0.5 * np.abs(before - fixed).mean()
        for fixed, before, after in planes
    )


def test_file_names_stay_text(pair, tmp_path):
    name = '<script>alert("$verdict")<&.nii'
    claire_py.register(
        saved(phantom(move=rigid()), tmp_path / name),
        pair[1],
        stages="rigid",
        output=tmp_path / "out",
    )
    page = Page(tmp_path / "out/report.html")
    assert name in page.text and [tag for tag, _ in page.tags].count("script") == 1
