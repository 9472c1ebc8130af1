import numpy as np
import pytest
from support.clips import moving_clip

from rec_dist.evaluation.baselines.video import video_baseline
from rec_dist.evaluation.metrics import psnr

CLIP = moving_clip(9)


@pytest.mark.parametrize("name", ["x264", "x265"])
def test_baselines_trade_size_for_quality(name):
    clip = CLIP[:, :45, :13]
    fine, coarse = (video_baseline(name, clip, crf) for crf in (17, 37))
    assert coarse.size < fine.size
    assert psnr(clip, fine.decoded, 255) > max(psnr(clip, coarse.decoded, 255) + 3, 30)


@pytest.mark.parametrize("name", ["x264", "x265"])
def test_a_baseline_is_not_charged_for_its_note_of_its_settings(name):
    # The note takes over 600 bytes, and one flat frame under a third of that on any processor.
    assert video_baseline(name, np.full((1, 64, 64, 3), 128, np.uint8), 37).size < 400
