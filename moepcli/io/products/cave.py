"""A scene of the CAVE database: 31 pictures, from 400 to 700 nm."""

import re

from moepcli.io.pictures.listing import Listing
from moepcli.io.products.bands import Product, band_metadata

_NANOMETRES = range(400, 701, 10)


def recognise(listing: Listing) -> Product | None:
    numbers = [re.fullmatch(r".+_ms_(\d\d)", path.stem) for path in listing.paths]
    if [match and int(match[1]) for match in numbers] != [*range(1, len(_NANOMETRES) + 1)]:
        return None
    return Product(band_metadata([*_NANOMETRES]))
