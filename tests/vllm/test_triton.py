"""The check of Triton, against the real Triton that comes with vLLM. Only the GPU is pretended."""

import os
import subprocess
import sys

PROGRAM = """
from triton.backends.nvidia.driver import CudaDriver
from infotree import gpu
CudaDriver.is_active = staticmethod(lambda: True)
print(gpu.why_training_would_fail("cpu"))
"""


def test_a_missing_c_compiler_is_named(tmp_path):
    variables = {name: value for name, value in os.environ.items() if name != "CC"}
    variables |= dict.fromkeys(["PATH", "TRITON_CACHE_DIR", "TRITON_LIBCUDA_PATH"], str(tmp_path))
    told = subprocess.check_output([sys.executable, "-c", PROGRAM], env=variables, text=True)
    assert "apt-get install gcc python3-dev" in told
    assert "Failed to find C compiler" in told
