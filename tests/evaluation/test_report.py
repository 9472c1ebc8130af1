import base64
import io
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image
from skimage import data
from support.media import copy, helix_pdb, saved, smooth

import rec_dist
from rec_dist.cli.main import main
from rec_dist.evaluation.metrics import psnr
from rec_dist.evaluation.report.study import study, take_excerpt
from rec_dist.media.sources import open_source

NAME = "<img src=x onerror=alert(1)>\"'&amp;$\\frac$.png"
PHOTO = data.astronaut()[100:164, 180:276]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    def pictures(self, caption):
        sources = [each["src"] for tag, each in self.elements if tag == "img" and each["alt"] == caption]
        return [np.asarray(Image.open(io.BytesIO(base64.b64decode(src.split(",")[1])))) for src in sources]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    Image.fromarray(PHOTO).save(folder / NAME)
    saved(folder / "<i>broken.png", b"nothing")
    assert main(["report", str(folder), "-o", str(folder / "report.html"), "--quality", "30,70"]) == 1
    return folder / "report.html"


def test_the_page_shows_what_was_really_coded(report):
    page = Page(report.read_text())
    np.testing.assert_array_equal(page.pictures("Original"), [PHOTO])
    for quality, shown in zip((30, 70), page.pictures("Decoded"), strict=True):
        coded = rec_dist.encode(PHOTO, quality=quality, effort="fast")
        np.testing.assert_array_equal(shown, rec_dist.decode(coded))
        assert {f"{len(coded):,}", f"{psnr(PHOTO, shown, 255):.2f}"} <= set(page.texts)
    assert {"AVIF", "JPEG 2000", "JPEG XL", "WebP", "Where the bits went"} <= set(page.texts)


def test_the_page_has_the_perceptual_score_of_what_it_shows(report, tmp_path):
    reference = pytest.importorskip("ssimulacra2").compute_ssimulacra2
    page = Page(report.read_text())
    assert {"BD-rate in SSIMULACRA 2", "AVIF, default tuning"} <= set(page.texts)
    for shown in page.pictures("Decoded"):
        Image.fromarray(shown).save(tmp_path / "shown.png")
        assert f"{reference(report.parent / NAME, tmp_path / 'shown.png'):.1f}" in page.texts


@pytest.mark.parametrize(("channels", "cause"), [(3, "install rec-dist[perceptual]"), (4, "no alpha")])
def test_a_picture_without_the_perceptual_score_says_why(channels, cause, monkeypatch):
    monkeypatch.setattr("rec_dist.evaluation.report.study.find_spec", lambda _: None)
    picture = np.dstack([PHOTO, PHOTO])[:16, :16, :channels]
    found = study(take_excerpt(open_source(picture), "a picture"), [50], {"effort": "fast"})
    assert list(found.curves) == ["PSNR"] and any(cause in note for note in found.notes)
    assert "JPEG XL" in found.curves["PSNR"]


def test_fill_values_count_in_no_error_and_no_range():
    depths = (100 * smooth((24, 24))).astype(np.int16)
    masked = np.ma.MaskedArray(depths, np.tri(24, k=-12, dtype=bool), fill_value=-32768)
    found = study(take_excerpt(open_source(masked), "a map"), [30], {"effort": "fast"})
    present = masked.compressed().astype(float)
    error = np.mean((found.trials[0].decoded[~masked.mask] - present) ** 2)
    assert found.trials[0].psnr == pytest.approx(10 * np.log10(np.ptp(present) ** 2 / error))


def test_names_stay_text_and_nothing_is_fetched(report):
    page = Page(report.read_text())
    assert {NAME, "<i>broken.png"} <= set(page.texts)
    assert not {"script", "link", "i"} & {tag for tag, _ in page.elements}
    assert all(each["src"].startswith("data:") for _, each in page.elements if "src" in each)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_chromium_draws_the_chosen_quality(report, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --no-proxy-server --window-size=1400,1600"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    command += [f"--user-data-dir={tmp_path}", f"--screenshot={tmp_path / 'page.png'}", report.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert NAME in Page(shown).texts
    screen = np.asarray(Image.open(tmp_path / "page.png").convert("RGB")).reshape(-1, 3)
    drawn = set(map(bytes, np.unique(screen, axis=0)))
    hidden, chosen = (set(map(bytes, each.reshape(-1, 3))) for each in Page(shown).pictures("Decoded"))
    assert chosen <= drawn
    assert not hidden <= drawn


def test_every_other_kind_has_its_usual_codecs(tmp_path):
    copy(smooth((6000, 2)) - 0.5, tmp_path / "a.wav", kind="audio", sample_rate=16000, tile=4096)
    copy((smooth((3, 32, 48, 3)) * 255).astype(np.uint8), tmp_path / "b.mkv", kind="video", tile=64)
    saved(tmp_path / "c.pdb", helix_pdb().encode())
    np.save(tmp_path / "d.npy", np.where(smooth((8, 20, 24)) > 0.85, np.nan, smooth((8, 20, 24))))
    copy((PHOTO * np.uint16(257))[:32, :32], tmp_path / "e.png", kind="image")
    assert main(["report", str(tmp_path), "-o", str(tmp_path / "report.html"), "--quality", "30,70"]) == 0
    text = (tmp_path / "report.html").read_text()
    compared = re.findall(r"<td>([^<]+)</td><td>(?:[-+][\d.]+%|no overlap)</td></tr>", text)
    assert compared == [
        *("MP3", "Opus", "x264", "x265", "SVT-AV1", "Delta quantisation"),
        *("SZ3", "ZFP", "SZ3", "ZFP", "JPEG 2000", "JPEG XL"),
    ]


def test_the_map_accounts_for_the_bits_of_every_tile():
    picture = np.hstack([np.full((64, 64, 3), 128, np.uint8), PHOTO])
    excerpt = take_excerpt(open_source(picture), "a picture")
    (trial,) = study(excerpt, [70], {"effort": "fast", "tile": 64}).trials
    assert trial.patch_bits.shape[1:] == (4, 10)
    assert trial.patch_bits.sum() == pytest.approx(8 * trial.tile_bytes.sum(), rel=0.1)
    assert trial.patch_bits[..., :4].sum() < 0.2 * trial.patch_bits[..., 4:8].sum()


def test_a_large_item_is_cut_down_and_the_page_says_so():
    excerpt = take_excerpt(open_source(np.zeros((300, 200, 100), np.uint8)), "a volume")
    assert excerpt.samples.size <= 2**20
    assert "of 300×200×100" in excerpt.notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.png", "-o", "a.html"], "missing.png: No such file"),
        (["photo.png", "-o", "photo.png"], "must end in .html"),
        (["photo.png", "-o", "a.html", "--quality", "50,500"], "from 1 to 100"),
    ],
)
def test_a_mistake_gives_one_line_and_no_file(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(PHOTO).save("photo.png")
    assert main(["report", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert os.listdir() == ["photo.png"]
