import pytest

from moepcli.cli.commands.hsi import denoise_hsi
from moepcli.cli.conflicts import ignored_options


def warnings_of(options):
    return ignored_options(denoise_hsi.make_context("x", ["a.npy", "-o", "out", *options.split()]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--method svd --stripes rows", "--stripes has no effect with --method svd"),
        ("--model model.h5 --starts 3", "--starts has no effect with --model"),
    ],
)
def test_an_option_that_costs_a_cube_something_says_so(options, words):
    (warning,) = warnings_of(options)
    assert warning.startswith(words)


@pytest.mark.parametrize(
    "options", ["", "--starts 1 --solver irls", "--paper --starts 3", "--method cwm --starts 3"]
)
def test_an_option_that_does_what_it_says_is_quiet(options):
    assert warnings_of(options) == []
