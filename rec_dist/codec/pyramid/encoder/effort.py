"""How hard the encoder tries."""

from dataclasses import dataclass, replace

from rec_dist.codec.contract import BlockSearch
from rec_dist.codec.pyramid.format.latents import Blocks
from rec_dist.errors import InputError
from rec_dist.records import Settings
from rec_dist.sampling.blocks.astar import MAX_BLOCK_BITS
from rec_dist.sampling.randomness import check_unsigned

_EFFORTS = {"fast": (384, False, 0), "default": (4096, True, 0), "best": (32768, True, 300)}
"""The width of the beam, whether to fit the weight latents, and the steps of joint fine-tuning."""
_ASTAR_BITS = 16
_ASTAR_LOSS, _BEAM_LOSS, _BEAM_POWER = 0.3, 0.2, 0.2
"""Fitted to the searches' measured losses."""


@dataclass(frozen=True)
class Effort:
    blocks: Blocks
    beam: int
    fits_weights: bool = False
    fit_steps: int = 0
    threads: int = 1
    block_search: BlockSearch | None = None
    rehearses: bool = False
    """Draw from the posterior and write placeholders: the sizes and errors of a search, without its time."""

    @classmethod
    def of(cls, settings: Settings, block_search: BlockSearch | None = None) -> "Effort":
        if settings.effort not in _EFFORTS:
            raise InputError(
                f"the pyramid preset's efforts are {', '.join(_EFFORTS)}, not {settings.effort!r}"
            )
        bits = (settings.block_bits or _ASTAR_BITS) if settings.search == "astar" else 0
        if not 0 <= bits <= MAX_BLOCK_BITS:
            raise InputError(f"a block takes 1 to {MAX_BLOCK_BITS} bits, not {bits}")
        beam, fits_weights, steps = _EFFORTS[settings.effort]
        if settings.fit_steps is not None:
            fits_weights, steps = settings.fit_steps > 0, settings.fit_steps
        blocks = Blocks(int(check_unsigned("seed", settings.seed, 64)), bits)
        return cls(blocks, beam, fits_weights, steps, settings.search_threads, block_search)

    @property
    def search_loss(self) -> float:
        """About what the search loses, as a share of the KL."""
        return _ASTAR_LOSS if self.blocks.astar_bits else _BEAM_LOSS / self.beam**_BEAM_POWER

    def unfitted(self) -> "Effort":
        return replace(self, fits_weights=False, fit_steps=0)

    def rehearsal(self) -> "Effort":
        return replace(self.unfitted(), rehearses=True)
