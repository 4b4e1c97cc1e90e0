"""The command line, on archives of NumPy arrays."""

import json
import sys
import zipfile

import numpy as np
import pytest

from wolfe_jax import Status, cli

from .helpers import run_python


def test_batch_in_pieces_with_output_that_survives_an_interruption(tmp_path, capsys, monkeypatch):
    source, output = tmp_path / "in.npz", tmp_path / "out.npz"
    np.savez(source, q=np.array([1, 2, -3, 4, 5], np.float32)[:, None], lb=[0.1], notes="ignored")
    monkeypatch.setattr(cli, "_ENTRIES_PER_PIECE", 4)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert cli.main(["solve", str(source), "-o", str(output)]) == 1
    out, bar = capsys.readouterr()
    assert out.startswith("4 optimal\n1 unbounded: ")
    assert "0/3" in bar
    with np.load(output) as result:
        assert (result["format_version"], result["status"][2]) == (1, Status.UNBOUNDED)
        np.testing.assert_array_equal(result["x"][:, 0], [0.1, 0.1, np.nan, 0.1, 0.1])
        assert result["certificate_x"][2] == 1
    assert cli.main(["solve", str(source), "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["objective"] == [0.1, 0.2, None, 0.4, 0.5]

    def interrupt(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    before = output.read_bytes()
    monkeypatch.setattr(np, "savez", interrupt)
    assert cli.main(["solve", str(source), "-o", str(output)]) == 130
    assert output.read_bytes() == before
    assert sorted(tmp_path.iterdir()) == [source, output]
    assert cli.main(["solve", str(source), "-o", str(source)]) == 2


@pytest.mark.parametrize(
    ("flag", "text"), [("--help", "usage: wolfe-jax"), ("--version", "wolfe-jax 0.")]
)
def test_help_and_version(capsys, flag, text):
    with pytest.raises(SystemExit, match="0"):
        cli.main([flag])
    assert text in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arrays", "x"),
    [
        (dict(P=[[1]], q=[0], G=[[1]], h=[9], h_lower=[3], penalty=[2]), 2),
        (dict(R=[[1], [1]], s=[1, 5]), 3),
    ],
)
def test_archives_may_hold_soft_rows_or_a_fit(tmp_path, capsys, arrays, x):
    np.savez(tmp_path / "a.npz", **arrays)
    assert cli.main(["solve", str(tmp_path / "a.npz"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == [pytest.approx(x)]


@pytest.mark.parametrize("shape", [(10**12, 2), (10**30, 0, 2), (-1, 2)])
def test_an_absurd_shape_gets_one_line(tmp_path, capsys, shape):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("q.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, dict(descr="<f8", fortran_order=False, shape=shape)
        )
    assert cli.main(["solve", str(tmp_path / "a.npz")]) == 2
    assert capsys.readouterr().err.count("claims the shape") == 1


def test_an_accidental_outer_product_gets_one_line(tmp_path, capsys):
    np.savez_compressed(tmp_path / "a.npz", P=np.ones((10**6, 1, 1, 1)), q=np.ones((10**6, 1)))
    assert cli.main(["solve", str(tmp_path / "a.npz")]) == 2
    assert "(1000000, 1000000)" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_a_cache_folder_that_cannot_be_made_is_passed_over(tmp_path, capsys, monkeypatch):
    np.savez(tmp_path / "a.npz", P=np.eye(7), q=-np.ones(7))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a.npz"))
    assert cli.main(["solve", str(tmp_path / "a.npz")]) == 0
    assert capsys.readouterr() == ("1 optimal\nobjective -3.5\n", "")


def test_compiled_code_is_kept_and_a_damaged_store_only_costs_time(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", P=[[2]], q=[-4])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("WOLFE_JAX_SCHEDULE", "lockstep")  # the kernel has nothing worth keeping
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def run(*flags):
        flags += ("--method", "dual")
        program = "import sys, wolfe_jax.cli; sys.exit(wolfe_jax.cli.main())"
        assert "objective -4" in run_python("-c", program, "solve", tmp_path / "a.npz", *flags)
        return list(tmp_path.glob("wolfe-jax/*"))

    assert not run("--no-cache")
    assert (kept := run())
    for file in kept:
        file.write_bytes(b"damaged")
    run()
