"""The `synth` job: run the trials, and write their results, data and report."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.jobs.output.folder import OutputFolder
from moepcli.jobs.requests.synth import SynthRequest
from moepcli.report import DensityCurves, SynthPreview, Table
from moepcli.synth_options import MEASURES
from moepcli.tasks.synth import tables
from moepcli.tasks.synth.summary import densities, select, summarise
from moepcli.tasks.synth.trials import Trial, run_trials


def run(output: OutputFolder, request: SynthRequest) -> dict[str, Any]:
    protocol, trials = request.protocol, []
    total = len(protocol.noises) * protocol.trials
    request.progress("trials", 0, total)
    for done, (case, results) in enumerate(run_trials(protocol, request.rank, request.solver), 1):
        trials += results
        if "data" in request.write:
            path = output.subfolder("data") / f"{results[0].noise}_{results[0].index:03}.npz"
            np.savez(path, data=case.data, truth=case.truth, u=case.u, v=case.v)
        request.progress("trials", done, total)
    summary = summarise(trials, protocol, request.rank)
    if "results" in request.write:
        _write_results(output.staging / "results.csv", trials)
    if "report" in request.write:
        output.preview = _preview(summary, trials)
    return summary


def _write_results(path: Path, trials: Sequence[Trial]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["noise", "method", "trial", *MEASURES, "K_final", "lambda", "seconds"])
        for trial in trials:
            results = [
                *trial.measures.values(),
                trial.k_final,
                trial.penalty,
                f"{trial.seconds:.4f}",
            ]
            writer.writerow([trial.noise, trial.method, trial.index, *results])


def _preview(summary: dict[str, Any], trials: Sequence[Trial]) -> SynthPreview:
    noises, note = summary["noises"], tables.note(summary["noises"])
    header, *rows = tables.choices_table(noises)
    shown = [Table(tables.CHOICES_TITLE, header, rows, note)] if rows else []
    for noise, each in noises.items():
        header, *rows = tables.errors_table(each["methods"])
        best = tables.best_cells(each["methods"])
        shown.append(Table(tables.errors_title(noise), header, rows, note, best))
    curves = [
        DensityCurves(noise, *densities(select(trials, noise, summary["method"])))
        for noise in noises
    ]
    return SynthPreview(shown, curves)
