import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, signal
import bayesar as bs
from bayesar.sampling.density import LogPosterior

model = bs.SAR("CRIME ~ INC", *bs.datasets.columbus())
evaluate, calls = LogPosterior.__call__, iter(range(10**9))

def interrupting(self, x):
    if next(calls) == 2000:
        os.kill(os.getpid(), signal.SIGINT)
    return evaluate(self, x)

signal.signal(signal.SIGINT, signal.default_int_handler)
LogPosterior.__call__ = interrupting
try:
    model.sample(100_000, progressbar=False)
except KeyboardInterrupt:
    print("stopped", model.sample(500, seed=0, progressbar=False).summary().ess_bulk.min() > 400)
print("early", next(calls) < 100_000)
"""


@pytest.mark.skipif(os.name != "posix", reason="It sends SIGINT.")
def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout.split() == ["stopped", "True", "early", "True"], done.stderr
    assert (done.returncode, done.stderr) == (0, "")
