from dataclasses import replace

import jax
import numpy as np
import pytest
from PIL import Image
from skimage import data
from support.clips import FIRST_PRIOR, moving_clip, second_prior, write_clip

import rec_dist
from rec_dist.codec.pyramid.format.integer_network import IntegerWidths
from rec_dist.codec.pyramid.format.network import Pass
from rec_dist.codec.pyramid.format.prior import to_prior
from rec_dist.codec.pyramid.format.residual_network import ResidualArchitecture
from rec_dist.codec.pyramid.training.objective import initial_weights
from rec_dist.codec.video.format.prior import still_prior, with_still
from rec_dist.codec.video.format.symbols import CHANCES, first_chances
from rec_dist.codec.video.training import examples, start
from rec_dist.codec.video.training.chances import learn_chances
from rec_dist.codec.video.training.first_crops import COURSE
from rec_dist.codec.video.training.pieces import Pieces
from rec_dist.errors import InputError
from rec_dist.pipelines.train_pyramid import Schedule, train_pyramid
from rec_dist.prior import Prior
from rec_dist.storage.priors import shipped_prior

_NARROW = IntegerWidths(16, 16, 16, 16, 16, 16, 3, (0, 0), (Pass(0, 9),))
TINY = ResidualArchitecture(fine=_NARROW._replace(passes=(Pass(0, 3),)), coarse=_NARROW)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return write_clip(tmp_path_factory.mktemp("clips") / "a.mp4", moving_clip(12, 144, 176, (1, 2.5)))


def test_training_makes_a_prior_that_codes_better_and_keeps_its_image_prior(clip, tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "WINDOWS", ((16, 32), (16, 16), (8, 8)))
    before = with_still(to_prior("video", TINY, initial_weights(TINY, 0), {}), second_prior())
    after = train_pyramid([clip], "video", Schedule(150, 6e-3, 1, 0), tmp_path / "run", before, workers=0)
    assert still_prior(after).digest == still_prior(before).digest != after.digest
    assert (after.arrays[CHANCES] != first_chances(before)).any()
    other = moving_clip(9, 72, 88, (0.7, -1), seed=3)
    sizes = [
        len(rec_dist.encode(other, kind="video", psnr=35, effort="fast", prior=own))
        for own in (before, after)
    ]
    assert sizes[1] < 0.97 * sizes[0]


def test_the_parts_that_finer_levels_see_count_for_the_whole(clip):
    piece = replace(Pieces([clip]).draw(0, 0, [4]), step=0.03)
    example = examples.collect(piece, second_prior(), True).examples[0]
    source, random = examples.Examples([[example]]), np.random.default_rng(0)
    batch = jax.tree.map(lambda *parts: np.concatenate(parts), *(source.draw(random) for _ in range(400)))
    found = np.mean(batch[0].weight * batch[0].active.mean(axis=(1, 2, 3))) / batch[-1].weight[0]
    assert found == pytest.approx(example.coded[0, 0].sum() / 16**2, rel=0.05) and found > 0


def test_a_photo_is_set_in_motion(tmp_path):
    Image.fromarray(data.coffee()).save(tmp_path / "a.png")
    piece = Pieces([tmp_path / "a.png"]).draw(0, 0, [8])
    changes = np.abs(piece.rgb[1:] - piece.rgb[0]).mean(axis=(1, 2, 3))
    assert piece.numbers == range(0, 40, 8) and 1 < changes[0] < changes[-1] < piece.rgb.std()


def test_chances_are_trusted_as_far_as_the_pieces_agree():
    def table(*ones):
        return np.array([[(count + 1) / 102 * 2**32, 100] for count in ones], np.uint32)

    learned = learn_chances(
        np.array([[2**31, 0]] * 2, np.uint32), [table(20, 2), table(22, 40), table(18, 18)]
    )
    assert learned[:, 0] / 2**32 == pytest.approx(0.2, abs=0.02)
    assert learned[0, 1] > 5 * learned[1, 1]


def test_a_run_keeps_the_generation_that_it_starts_from():
    assert (
        start.trains_second(None)
        and start.trains_second(second_prior())
        and not start.trains_second(FIRST_PRIOR)
    )
    with pytest.raises(InputError, match="other networks"):
        start.first_prior(shipped_prior("array"), 0)


def test_the_first_generation_s_crops_are_residuals_with_their_guides(clip):
    source, random = COURSE.open_crops([clip]), np.random.default_rng(0)
    crops = [source.draw(random, (32, 32)) for _ in range(40)]
    guided = [crop for crop in crops if crop.guide is not None]
    assert len(guided) > 20
    assert all(crop.guide.shape == (32, 32, 6) for crop in guided)
    assert np.median([crop.plane.std() / crop.guide[..., :3].std() for crop in guided]) < 0.5


def test_a_video_prior_keeps_the_image_prior_that_it_started_from():
    image, bare = shipped_prior("image"), Prior({"preset": "pyramid", "kind": "video"}, {})
    kept = with_still(bare, image)
    assert still_prior(kept).digest == still_prior(with_still(bare, kept)).digest == image.digest
    assert with_still(bare, None) is still_prior(bare) is bare
