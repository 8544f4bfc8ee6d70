import contextlib
import io
import os

os.environ.setdefault("JAX_PLATFORMS", "cpu")

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run a test with JAX's default precision set to each of the two."""
    with jax.enable_x64(request.param == "float64"):
        yield jnp.dtype(request.param)


@pytest.fixture
def every_figure_renders():
    """Draw with no window, and afterwards render and close each figure that the test made."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), format="raw", dpi=30)
    pyplot.close("all")


@pytest.fixture
def lowers_for_cuda():
    def check(function, *args):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*args)
        assert exported.platforms == ("cuda",)
        assert "callback" not in str(jax.make_jaxpr(function)(*args))

    return check


@pytest.fixture
def count_compiles():
    @contextlib.contextmanager
    def counting():
        seen = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return counting
