"""Helps a codec to choose the shape of its tiles."""


def even_side(length: int, most: int) -> int:
    """A side that leaves no sliver at the far edge, in multiples of 32 so that previews line up."""
    tiles = -(-length // most)
    return length if tiles == 1 else -(-length // (32 * tiles)) * 32
