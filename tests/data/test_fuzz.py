import re
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux's limits on a process.")
def test_generated_input_gives_a_result_or_a_clear_refusal():
    command = [sys.executable, "-m", "tests.fuzz", "--cases", "300"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stdout + run.stderr
    refused = [int(count) for count in re.findall(r"(\d+) refused", run.stdout)]
    assert len(refused) == 4 and all(10 < count < 290 for count in refused)
