"""`jaxiv --version` says which kernels are in use."""

import pytest

import jaxiv
from jaxiv.cli import main
from jaxiv.kernels import extension


@pytest.mark.parametrize(
    ("host", "backend", "threads", "kernels"),
    [
        ("c", "auto", "2", "C, 2 threads"),
        ("c", "", "1", "C, 1 thread"),
        ("numpy", "auto", "2", "NumPy; the C kernels were not built"),
        ("c", "numpy", "2", "NumPy, as JAXIV_BACKEND asks"),
        ("c", "jax", "2", "JAX, as JAXIV_BACKEND asks"),
    ],
)
def test_the_version_names_the_kernels(host, backend, threads, kernels, monkeypatch, capsys):
    monkeypatch.setattr(extension, "host_backend", lambda: host)
    monkeypatch.setenv("JAXIV_BACKEND", backend)
    monkeypatch.setenv("JAXIV_NUM_THREADS", threads)
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert (stop.value.code, capsys.readouterr().out) == (0, f"jaxiv {jaxiv.__version__} (kernels: {kernels})\n")


def test_an_unknown_backend_is_a_mistake(monkeypatch, capsys):
    monkeypatch.setenv("JAXIV_BACKEND", "fortran")
    assert main(["--version"]) == 2
    assert "JAXIV_BACKEND must be one of" in capsys.readouterr().err
