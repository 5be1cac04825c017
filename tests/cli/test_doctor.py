import numpy as np
import torch

from emonet.cli import doctor, doctor_benchmark
from emonet.cli.main import main


def test_the_doctor_gives_versions_and_trains_a_model(capsys):
    assert main(["doctor", "knn", "--device", "cpu"]) == 0
    printed = capsys.readouterr().out
    assert f"torch {torch.__version__}" in printed
    assert [line.split()[-1] for line in printed.splitlines() if line.startswith("knn")] == ["ok"]


def test_it_names_each_model_that_fails_or_disagrees_and_goes_on(capsys, monkeypatch):
    def train(name, device):
        if (name, device) == ("csp", "cuda:0"):
            raise RuntimeError("no kernel image")
        return 1.0, np.full((4, 2), 0.5) + (device != "cpu") * {"svm": 0.1, "sae": np.nan}.get(name, 1e-4)

    monkeypatch.setattr(doctor, "_devices", lambda name: ["cpu", "cuda:0"])
    monkeypatch.setattr(doctor, "_train", train)
    assert main(["doctor"]) == 1
    printed = capsys.readouterr()
    assert "3 model(s) failed or disagree with the CPU: csp, sae, svm" in printed.err
    lines = {line.split()[0]: line for line in printed.out.splitlines() if line}
    assert "no kernel image" in lines["csp"]
    assert "DISAGREES" in lines["svm"]
    assert "ok, differs by 0.0001" in lines["ensemble"]
    assert "custom" not in lines


def test_the_benchmark_gives_a_table_and_goes_on_after_a_failure(capsys, monkeypatch):
    def too_large(device):
        if device != "cpu":
            raise torch.OutOfMemoryError("no room")
        return 2.0

    monkeypatch.setattr(doctor_benchmark, "WORK", {"large": too_large, "quick": {"cpu": 6.0, "cuda:0": 0.5}.get})
    assert main(["doctor", "--benchmark", "--device", "cpu"]) == 0
    printed = capsys.readouterr().out
    assert f"torch {torch.__version__}" in printed
    assert "only the CPU is timed" in printed
    assert printed.endswith("| CPU |\n|---|---|\n| large | 2 s |\n| quick | 6 s |\n")

    monkeypatch.setattr(doctor, "_devices", lambda name: ["cpu", "cuda:0"])
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "A100")
    assert main(["doctor", "--benchmark"]) == 1
    printed = capsys.readouterr()
    assert "| CPU | cuda:0 (A100) | Speed-up |" in printed.out
    assert printed.out.endswith("| large | 2 s | failed | failed |\n| quick | 6 s | 0.5 s | 12.0× |\n")
    assert "large, on cuda:0: OutOfMemoryError: no room" in printed.err
