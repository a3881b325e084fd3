import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from moepcli.cli import main

SMALL = ("--noise", "gaussian,sparse", "--methods", "svd,pmoep,cwm", "--trials", "2")


def synth(folder, *options):
    return CliRunner().invoke(main, ["synth", "-o", str(folder), *options])


def results(folder):
    with (folder / "results.csv").open() as file:
        return [row | {"seconds": None} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("synth")
    done = synth(folder, *SMALL, "--write", "results,report,data", "--threads", "2")
    assert done.exit_code == 0, done.output
    return folder, done.output


def test_the_summary_averages_the_rows_of_the_results(finished):
    folder, _ = finished
    rows, summary = results(folder), json.loads((folder / "summary.json").read_text())
    assert len(rows) == 12
    own = [float(r["C3"]) for r in rows if (r["noise"], r["method"]) == ("gaussian", "cwm")]
    cwm = summary["noises"]["gaussian"]["methods"]["cwm"]
    assert cwm["C3"] == pytest.approx(np.mean(own))
    assert cwm["published"]["C3"] == 6.01
    assert summary["method"] == "pmoep"
    assert [each["K_final"] for each in summary["noises"].values()] == [1, 2]


def test_the_tables_are_printed_and_reported_beside_the_published_figures(finished):
    folder, printed = finished
    page = (folder / "report.html").read_text("utf-8")
    for text in ("Table 1", "Table 2, sparse noise", "(2.37e-12)"):
        assert text in printed
        assert text in page


def test_the_data_are_the_matrices_that_were_fitted(finished):
    with np.load(finished[0] / "data" / "sparse_001.npz") as saved:
        noise_size = np.nansum(np.abs(saved["data"] - saved["truth"]))
    assert float(results(finished[0])[-2]["C1"]) == pytest.approx(noise_size)


def test_a_result_depends_on_neither_the_threads_nor_the_other_trials(finished, tmp_path):
    synth(tmp_path, *SMALL[2:], "--noise", "sparse", "--write", "results", "--threads", "1")
    assert results(tmp_path) == results(finished[0])[6:]


def test_other_matrices_are_not_compared_with_the_paper(tmp_path):
    options = ("--size", "12x15", "--rank", "2", "--missing", "0", "--method", "dw")
    done = synth(tmp_path, *options, "--trials", "1", "--write", "results")
    assert {row["method"] for row in results(tmp_path)} == {"dw"}
    assert "Table 2" in done.output
    assert "(" not in done.output


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--noise", "pink"), "gaussian, ep, laplace"),
        (("--methods", "pca"), "regl1alm"),
        (("--size", "40"), "40x20"),
        (("--size", "40x4"), "at least 5"),
        (("--size", "999999x999999"), "too large"),
        (("--missing", "0.9"), "at most 0.72"),
        (("--missing", "nan"), "share from 0"),
        (("--trials", "0"), "at least 1"),
    ],
)
def test_an_impossible_call_is_refused_with_the_valid_choices(tmp_path, options, words):
    done = synth(tmp_path / "out", *options)
    assert done.exit_code == 2
    assert words in done.stderr
    assert not (tmp_path / "out").exists()


def test_the_papers_protocol_meets_its_gaussian_and_sparse_rows(tmp_path):
    options = ("--protocol", "paper", "--methods", "pmoep", "--noise", "gaussian,sparse")
    done = synth(tmp_path, *options, "--trials", "2", "--write", "results", "--threads", "1")
    assert done.stderr == ""
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [summary["options"][key] for key in ("paper", "init", "starts")] == [True, "random", 20]
    gaussian, sparse = (each["methods"]["pmoep"] for each in summary["noises"].values())
    assert (gaussian["K_final"], gaussian["lambda"]) == (1, 0.15)
    assert gaussian["C3"] == pytest.approx(3.27, rel=0.1)
    assert (sparse["shapes"], sparse["lambda"]) == ([2, 2], 0.005)
    assert sparse["C3"] < 2.37e-12


def test_an_option_that_is_given_overrules_the_protocol(tmp_path):
    options = ("--protocol", "paper", "--method", "pmoep", "--noise", "laplace", "--trials", "1")
    synth(tmp_path, *options, "--starts", "1", "--lambda", "0.02", "--threads", "1")
    assert results(tmp_path)[0]["lambda"] == "0.02"
    assert "--starts 1" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("--methods svd --tau 2", "--tau has no effect with --methods svd"),
        ("--methods svd,cwm --lambda 0.1", "--lambda has no effect with --methods svd,cwm"),
        ("--method mog --shapes 1,2", "--shapes sets only the number of components"),
        ("--method pmoep --solver alm", "--solver alm switches off pmoep's posterior sampling"),
        ("--method pmoep --shapes 3", "--shapes above 2 switch off"),
        ("--method cwm --max-iter 1", "before converging: 1 of cwm's 1"),
        ("--methods svd,pmoep-mrf --tau 2", ""),
    ],
)
def test_what_an_option_does_not_do_is_said(tmp_path, options, warning):
    small = ("--noise", "gaussian", "--trials", "1", "--write", "results")
    done = synth(tmp_path, *small, *options.split())
    assert warning in done.stderr
    assert bool(warning) == bool(done.stderr)
