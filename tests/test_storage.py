from dataclasses import dataclass

import numpy as np
import pytest

from moepcli.storage import for_bands, from_state, stored, to_state


@dataclass(frozen=True)
class Part:
    kind = "plain"

    gains: np.ndarray = stored("old name", band_axis=1)


@dataclass(frozen=True)
class SpecialPart(Part):
    kind = "special"

    strength: float = stored("strength", default=2.0)


@dataclass(frozen=True)
class Whole:
    part: Part | None = stored("part")
    others: tuple[Part, ...] = stored("others", default=())


GAINS = np.arange(6).reshape(2, 3)


def test_a_field_is_saved_under_its_key_and_not_its_name():
    assert set(to_state(Part(GAINS))) == {"kind", "old name"}


def test_parts_come_back_as_their_own_kind():
    whole = from_state(Whole, to_state(Whole(SpecialPart(GAINS, 3.0), (Part(GAINS),))))
    assert (type(whole.part), whole.part.strength) == (SpecialPart, 3.0)
    assert [type(part) for part in whole.others] == [Part]


def test_a_key_that_an_older_file_lacks_gives_the_default():
    assert from_state(Whole, {"part": None}) == Whole(None, ())


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="unknown kind 'newer'"):
        from_state(Part, {"kind": "newer"})


def test_bands_are_dropped_along_their_axis_in_every_part():
    assert for_bands(Whole(Part(GAINS)), np.array([0, 2])).part.gains.tolist() == [[0, 2], [3, 5]]


def test_a_field_without_a_key_cannot_be_saved():
    @dataclass
    class Careless:
        value: int

    with pytest.raises(TypeError, match="no key"):
        to_state(Careless(1))
