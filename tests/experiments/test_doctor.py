from unittest import mock

import jax
import pytest

import jonc
from jonc import checks
from jonc.experiments import doctor
from tests.commands import jonc_here


def only(monkeypatch, **controllers):
    monkeypatch.setattr(doctor, "CONTROLLERS", controllers)


def test_it_reports_agreement_and_a_card_that_jax_cannot_see(monkeypatch, capsys, tmp_path):
    only(monkeypatch, LQR=doctor.CONTROLLERS["LQR"])
    monkeypatch.setattr(doctor, "_PCI", tmp_path)
    assert jonc_here("doctor") == 0
    report = capsys.readouterr().out
    assert "Every controller agrees" in report and "jaxlib" in report and "NVIDIA" not in report
    (tmp_path / "card").mkdir()
    (tmp_path / "card/vendor").write_text("0x10de\n"), (tmp_path / "card/class").write_text("0x030200\n")
    assert jonc_here("doctor") == 0 and "NVIDIA card that JAX cannot see" in capsys.readouterr().out


def test_it_names_a_wrong_answer_and_a_failure(monkeypatch, capsys):
    only(monkeypatch, off=lambda s: jonc.LQR(s.system, offset=checks.precision().itemsize), broken=lambda s: 1 / 0)
    assert jonc_here("doctor") == 1
    report = capsys.readouterr().out
    assert "WRONG" in report and "FAILED: ZeroDivisionError" in report


def test_it_finds_the_cpu_although_jax_is_told_of_a_gpu_alone():
    with mock.patch.object(doctor, "jax") as stand_in, mock.patch.object(doctor, "machine", side_effect=StopIteration):
        stand_in.config.values = jax.config.values | {"jax_platforms": "cuda"}
        with pytest.raises(StopIteration):
            doctor.examine(print)
    assert stand_in.mock_calls[0] == mock.call.config.update("jax_platforms", "cuda,cpu")
