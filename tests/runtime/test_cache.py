import subprocess
import sys

SCRIPT = """
import sys, jax, jax.numpy as jnp, covreg_jax as cr
cr.setup(cache=sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
print(jax.jit(lambda x: jnp.sin(x) + 2)(0.0))
"""


def test_a_damaged_entry_is_replaced_in_silence(tmp_path):
    def run():
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT, tmp_path], capture_output=True, text=True
        )
        assert (done.stdout.strip(), done.stderr) == ("2.0", "")
        return {path: path.stat().st_size for path in tmp_path.glob("*-cache")}

    sizes = run()
    assert sizes
    for path, size in sizes.items():
        path.write_bytes(path.read_bytes()[: size // 2])
    assert all(size > 0.9 * sizes[path] for path, size in run().items())
