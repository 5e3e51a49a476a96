import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxeq

# Compiling takes most of the tests' time. So nothing is optimised, and one run's processes share a cache.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxeq-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__[:2] == (0, 10)),
)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and expected answers, which the project may not ship."""
    folder = Path(os.environ.get("JAXEQ_SHARED", Path(__file__).parents[2] / "shared")).resolve()
    if not (folder / "data").is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"no public data in {folder}; set JAXEQ_SHARED")
    return folder


@pytest.fixture(scope="session")
def model():
    """The paper's main case, prepared."""
    return jaxeq.prepare("ieee33-4")
