import jax
import numpy as np
from jax.sharding import PartitionSpec

from covreg_jax.runtime.core_devices import core_mesh
from covreg_jax.runtime.residency import placed


def test_the_cores_get_devices_that_jax_does_not_list():
    mesh = core_mesh(3)
    assert mesh.size == 3 and not set(mesh.devices) & set(jax.devices())
    everywhere = {"mesh": mesh, "in_specs": PartitionSpec(), "out_specs": PartitionSpec()}
    summed = jax.shard_map(lambda x: jax.lax.psum(x, "shards"), **everywhere, check_vma=False)
    assert jax.jit(summed)(placed(np.float32(2), mesh)) == 6
