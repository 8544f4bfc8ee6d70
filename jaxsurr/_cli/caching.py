"""The command keeps what JAX compiles, so that it starts sooner the next time."""

import platform

import jax
import platformdirs

_LEAST_SECONDS = 0.05  # a program that compiles in less is read back no faster


def keep_compiled_programs() -> None:
    """Use the user's cache folder, unless JAX has been given one or none can be made."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    # Machines with different processors may share a home folder.
    folder = platformdirs.user_cache_path("jaxsurr", appauthor=False) / (platform.node() or "jax")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
