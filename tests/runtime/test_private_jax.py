import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import covreg_jax as cr
from covreg_jax.runtime.private_jax import core_mesh
from covreg_jax.runtime.residency import placed

LIKELIHOOD = """
model = cr.Model("log(precip_mm) ~ 1", ["longitude", "latitude"], smoothness=0.5)
fit = model.fit(cr.datasets.colorado()[0][:24], sampler=cr.Adaptive(draws=8, warmup=8))
found = fit.summary()["mean"].sum()
"""
# JAX itself has already taken what it needs of these names.
RENAMED = f"""
import sys, jax, jaxlib, types, covreg_jax as cr
import jax.experimental.serialize_executable
for name in ("jaxlib.lapack", "jaxlib.xla_client", "jax.experimental.serialize_executable",
             "jax._src.distributed", "jax._src.compilation_cache"):
    sys.modules[name] = None
del jax.lax.linalg.cholesky_p
jax.config.update("jax_compilation_cache_dir", None)
{LIKELIHOOD}
print(found)
try:
    cr.setup(cache=sys.argv[1], coordinator="127.0.0.1:1", processes=2, process=1)
except cr.CovregError as error:
    print(error)
"""


def test_the_cores_get_devices_that_jax_does_not_list():
    mesh = core_mesh(3)
    assert mesh.size == 3 and not set(mesh.devices) & set(jax.devices())
    everywhere = {"mesh": mesh, "in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    summed = jax.shard_map(lambda x: jax.lax.psum(x, "shards"), **everywhere, check_vma=False)
    assert jax.jit(summed)(placed(np.float32(2), mesh)) == 6


@pytest.mark.filterwarnings("ignore::covreg_jax.errors.CovregWarning")
def test_a_name_that_jax_drops_costs_one_feature_and_says_which(tmp_path):
    done = subprocess.run([sys.executable, "-c", RENAMED, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    answer, refusal = done.stdout.splitlines()
    exec(LIKELIHOOD, usual := {"cr": cr})
    assert float(answer) == pytest.approx(usual["found"], rel=1e-4)
    assert "no jax._src.distributed.global_state, so processes cannot be joined" in refusal
    for loss in (
        "likelihoods on a CPU",
        "factorisations",
        "compiled on every run",
        "damaged entry",
    ):
        assert loss in done.stderr
