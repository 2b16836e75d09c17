"""The page of atoms holds the right rows, and keeps labels as text."""

import json
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
import torch

import deepadmm as da

MARKUP = ["</script><b>x", "<!--<script>", '<img src="a.png">', "&amp; $data", "\n", "\ud83d"]


class Page(HTMLParser):
    """A page's tags, and the text of each element of the kinds that hold data or labels."""

    def __init__(self, text):
        super().__init__()
        self.tags, self._open = [], []
        self.texts = {tag: [] for tag in ("script", "title", "mark", "h3", "tr")}
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag in self.texts:
            self._open.append(tag)
            self.texts[tag].append("")

    def handle_endtag(self, tag):
        if tag in self._open:
            self._open.remove(tag)

    def handle_data(self, text):
        for tag in self._open:
            self.texts[tag][-1] += text


def write(path, labels, **options):
    """Row i holds only atom i, with the code i + 1. The seventh atom is dead."""
    network = da.TopKNet([da.DenseDictionary.from_tensor(torch.eye(7))], nonzeros=1)
    scores = da.evaluate_codes(network, torch.arange(1.0, 8).diag()[:6], labels=labels)
    scores.save_page(path, **options)
    return Page(path.read_text(encoding="utf-8"))


def test_labels_and_the_title_add_no_markup(tmp_path):
    plain = write(tmp_path / "a.html", list("abcdef"))
    page = write(tmp_path / "b.html", MARKUP, title="</title><i>$style")
    assert page.tags == plain.tags
    assert not any({"src", "href"} & attributes.keys() for _, attributes in page.tags)
    assert page.texts["title"] == ["</title><i>$style"]
    assert "<" not in page.texts["script"][0]
    data = json.loads(page.texts["script"][0])
    labels = data["labels"]
    assert [labels["texts"][labels["ids"][at]] for at in labels["at"]] == MARKUP
    assert (data["codes"], data["firings"]) == ([1, 2, 3, 4, 5, 6], [1] * 6 + [0])


def test_the_context_stays_inside_its_sequence(tmp_path):
    page = write(tmp_path / "a.html", [list("abcd"), list("ea")], context=2)
    labels = json.loads(page.texts["script"][0])["labels"]
    windows = [
        "".join(labels["texts"][each] for each in labels["ids"][at - before : at + after + 1])
        for at, before, after in zip(labels["at"], labels["before"], labels["after"], strict=True)
    ]
    assert windows == ["abc", "abcd", "abcd", "bcd", "ea", "ea"]


@pytest.mark.parametrize(("labels", "context"), [(None, 1), (MARKUP, -1), (MARKUP, 1.5)])
def test_a_bad_context_is_refused(tmp_path, labels, context):
    with pytest.raises(ValueError, match="context"):
        write(tmp_path / "a.html", labels, context=context)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="it needs Chromium")
@pytest.mark.parametrize(
    ("address", "shown"),
    [("", [*MARKUP[:4], "↵", "‹U+D83D›"]), ("#q=SCRIPT", MARKUP[:2]), ("#2", MARKUP[2:3])],
)
def test_a_browser_shows_the_labels_as_text(tmp_path, address, shown):
    write(tmp_path / "a.html", MARKUP, context=1)
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = ["chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}", *offline]
    command += ["--dump-dom", (tmp_path / "a.html").as_uri() + address]
    page = Page(subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout)
    assert page.texts["mark"] == shown
    assert "img" not in dict(page.tags)
    if not address:
        assert page.texts["h3"][-2:] == ["Atom 5 fires in 16.7% of rows (1)", "Atom 6 dead"]
        assert page.texts["tr"][0] == f"1.000row 0{MARKUP[0]}{MARKUP[1]}"
