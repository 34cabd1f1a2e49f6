"""The examples, the docs' code and the benchmarks' quick modes all run."""

import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest

import torchsurv_expectile as tse
from benchmarks.paper.quantile import CensoredQuantile
from tests.support import ROOT, R, close, pbc, simulated

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def require_text_encoder():
    hf = pytest.importorskip("transformers")
    try:
        hf.AutoConfig.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    except OSError:
        pytest.skip("The model hub cannot be reached.")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_learns_to_rank(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if path.name == "text.py":
        require_text_encoder()
    names = runpy.run_path(str(path))
    out = capsys.readouterr().out
    if path.name == "text.py":
        tokens = names["batch"].input_ids, names["batch"].attention_mask
        close(names["curves"], names["model"].eval()(*tokens)["out"].survival([365, 730]), 1e-5)
        assert names["curves"][0, 1] > 0.5 > names["curves"][1, 1]
        assert names["out"].survival([365]).shape == (200, 1)
    assert min(map(float, re.findall(r"C = (\S+)", out))) > 0.75
    assert path.name != "sparse_inputs.py" or "keeps the inputs [0, 1, 2]\n" in out


@pytest.mark.slow
def test_the_example_project_runs_as_its_readme_says(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples/bags", tmp_path / "bags")
    monkeypatch.chdir(tmp_path / "bags")
    monkeypatch.syspath_prepend(".")
    readme = (tmp_path / "bags/README.md").read_text("utf-8")
    for line in re.findall(r"^python (.*)", readme, re.M):
        monkeypatch.setattr(sys, "argv", line.split())
        runpy.run_path(sys.argv[0], run_name="__main__")
    out = capsys.readouterr().out
    assert float(re.search(r"test_concordance\D+([\d.]+)", out)[1]) > 0.85
    assert re.findall(r"Patch .. \((\w+)", out)[:3] == ["tumour"] * 3
    assert len(np.loadtxt("runs/bags/years.txt")) == 200


@pytest.mark.parametrize("has_ties", [False, True])
def test_the_plain_estimator_is_the_packages(has_ties):
    plain = runpy.run_path(str(ROOT / "examples/paper_estimator.py"))["fit"]
    x, event, time = simulated(200, 8)
    time = time.ceil() if has_ties else time
    found = tse.fit_linear(x, event, time, tau=0.3, lam="paper").coef
    close(plain(x, event, time, tau=0.3), found, 1e-6)
    assert (found == 0).any() and found.any()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, cli, tmp_path, capsys, blank_plots):
    for folder in ("examples", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    text, names, printed = page.read_text(encoding="utf-8"), {}, ""
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(code, names)
        # Lines that start processes are left to tests/training/test_processes.py.
        for line in re.findall(r"^torchsurv-expectile (.*)", code.replace("\\\n", " "), re.M):
            if "ddp" not in line and "gpu" not in line:
                printed += cli(line).raw
    if page.parent.name == "tutorials" or page.name == "README.md":
        printed += capsys.readouterr().out
        shown = re.findall(r"^```text\n(.*?)^```", text, re.S | re.M)
        assert [
            part for block in shown for part in block.split("...\n") if part not in printed
        ] == []
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("case", R["pbc"]["quantreg"], ids=lambda case: case["tau"])
def test_the_studys_quantile_fit_equals_quantreg(case):
    x, event, time = pbc()
    model = CensoredQuantile(x, time, tse.ipcw_weights(event, time).numpy(), case["tau"], True)
    coef, sd = model.fit(case["lam"])[:-1], x.std(0)
    close(model.fit(0)[:-1] * sd, case["pilot"] * sd, 1e-7)
    close(coef * sd, case["coef"] * sd, 1e-7)
    assert np.array_equal(coef == 0, abs(case["coef"] * sd) < 1e-10)


@pytest.mark.slow
def test_the_quick_study_writes_everything_and_resumes(tmp_path):
    def study():
        command = [sys.executable, "-m", "benchmarks.paper", "--quick", "--workers", "1"]
        subprocess.run([*command, "--output", tmp_path], cwd=ROOT, check=True, capture_output=True)
        return (tmp_path / "tables.md").read_text(encoding="utf-8")

    first, log = study(), tmp_path / "replicate.jsonl"
    assert first.count("\n## ") == 8
    assert len(list(tmp_path.glob("*.png"))) == 8
    lines = log.read_text().count("\n")
    log.write_text(log.read_text()[:-20])
    assert study() == first
    assert log.read_text().count("\n") == lines + 1
