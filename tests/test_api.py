"""The public names: their help, and what was written against the first release."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import moepcli


@pytest.mark.parametrize("name", moepcli.__all__)
def test_the_examples_in_the_help_run(name):
    public, runner = getattr(moepcli, name), doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(public, name, globs={name: public}):
        runner.run(test)
    assert runner.failures == 0


@pytest.mark.parametrize("name", [n for n in moepcli.__all__ if not n.endswith("Error")])
def test_the_help_explains_every_argument_and_has_an_example(name):
    public = getattr(moepcli, name)
    text = inspect.getdoc(public)
    sections = {"Parameters", "Examples", *["References"] * (not name.endswith("_model"))}
    assert sections <= set(re.findall(r"^(.+)\n-+$", text, re.M))
    assert ">>> " in text
    for argument in inspect.signature(public).parameters:
        assert re.search(rf"^(\w+, )*{argument}\b", text, re.M), argument


@pytest.mark.parametrize(
    "keywords",
    [{"rank": "auto"}, {"max_iter": 2.5}, {"penalty": "x"}, {"tol": "a"}, {"threads": -1}],
    ids=str,
)
@pytest.mark.parametrize("name", ["denoise_hsi", "model_faces", "subtract_background"])
def test_a_keyword_of_the_wrong_kind_is_refused_by_name(rng, name, keywords):
    (keyword,) = keywords
    with pytest.raises(moepcli.InputError, match=keyword.replace("_", ".")):
        getattr(moepcli, name)(rng.random((12, 12, 12)), **keywords)


def test_the_first_releases_examples_still_run():
    page = Path(__file__).parent / "cli/version_1/python.md"
    examples, names = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S), {}
    for example in examples:
        exec(example, names)
    assert len(examples) == 2
    assert names["restored"].shape == names["labels"].shape == names["matrix"].shape
    assert names["result"].restored.shape == names["cube"].shape
