import os
import subprocess
import sys

import pytest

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


PLAIN = """
import sys, jax, covreg_jax as cr
from jax.experimental import serialize_executable
before, compiled, compile = dict(jax.config.values), [], serialize_executable.serialize
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
serialize_executable.serialize = lambda program: compiled.append(1) or compile(program)
stations = cr.datasets.colorado()[0][: int(sys.argv[1])]
model = cr.Model("log(precip_mm) ~ 1", ["longitude", "latitude"])
fit = model.fit(stations, sampler=cr.Adaptive(draws=8, warmup=8))
assert dict(jax.config.values) == before and "numpyro" not in sys.modules
print(len(compiled), fit.summary()["mean"].sum(), sum("trace" in name for name in events))
"""


@pytest.mark.slow
def test_plain_python_keeps_programs_that_serve_other_rows_and_mends_them(tmp_path):
    def run(rows):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        done = subprocess.run(
            [sys.executable, "-c", PLAIN, str(rows)], capture_output=True, env=environment
        )
        assert done.returncode == 0, done.stderr
        return [float(word) for word in done.stdout.split()]

    count, answer, traces = run(40)
    assert count >= 2 and traces and run(55)[::2] == [0, 0]
    entry = max(tmp_path.glob("*/*.program"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:-9])
    assert run(40)[:2] == [1, answer]
