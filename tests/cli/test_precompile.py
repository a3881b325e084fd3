from moepcli.jobs.precompile import rehearsal
from tests.cli.inputs import moepcli


def test_every_command_runs_on_its_generated_inputs_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rehearsal.tempfile, "tempdir", str(tmp_path))
    result = moepcli("precompile")
    assert (result.exit_code, result.stderr) == (0, "")
    ready = [line.partition(": ready")[0] for line in result.stdout.splitlines()]
    assert ready == ["denoise-hsi", "face-model", "bgsub", "synth"]
    assert not list(tmp_path.iterdir())


def test_it_fails_where_its_work_could_not_be_kept(monkeypatch):
    monkeypatch.setattr(rehearsal, "can_keep_kernels", lambda: False)
    result = moepcli("precompile", "bgsub")
    assert result.exit_code == 1
    assert "NUMBA_CACHE_DIR" in result.stderr
