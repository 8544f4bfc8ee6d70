"""The command keeps what JAX compiles, so that it starts sooner the next time."""

import os
import platform
import stat
import sys
import warnings
from pathlib import Path

import jax
import platformdirs

_LEAST_SECONDS = 0.05  # a program that compiles in less is read back no faster


def _is_closed_to_others(folder: Path) -> bool:
    """Whether no other user can write to the folder, or put another in its place."""
    if sys.platform == "win32":
        return True  # the folder lies in the user's profile, and its mode bits say nothing
    import grp
    import pwd

    for path in (folder, *folder.parents):
        status = path.stat()
        is_open = status.st_mode & stat.S_IWOTH
        if status.st_mode & stat.S_IWGRP and not is_open:  # many systems give each user a group
            is_private = grp.getgrgid(status.st_gid).gr_name == pwd.getpwuid(os.geteuid()).pw_name
            is_open = status.st_gid != os.getegid() or not is_private
        # In a sticky folder such as /tmp, others can add entries but cannot replace ours.
        if is_open and (path == folder or not status.st_mode & stat.S_ISVTX):
            return False
        if status.st_uid not in (0, os.geteuid()):
            return False
    return True


def cache_folder() -> Path | None:
    """The folder for compiled programs, if a safe one can be had. JAX runs what it finds there."""
    try:
        base = platformdirs.user_cache_path("jaxsurr", appauthor=False)
        if not base.is_absolute():  # with no home folder, some versions give `~` itself
            return None
        # Machines with different processors may share a home folder.
        folder = base.resolve() / (platform.node() or "jax")
        for path in (*reversed(folder.parents), folder):
            if not path.exists():
                path.mkdir(mode=0o700, exist_ok=True)
        folder = folder.resolve()
        return folder if folder.is_dir() and _is_closed_to_others(folder) else None
    except (OSError, RuntimeError, KeyError):  # the last two: a user with no home or no name
        return None


def keep_compiled_programs() -> None:
    """Use the user's cache folder, unless JAX has been given one or there is no safe one."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    if not jax.config.values["jax_enable_compilation_cache"] or not (folder := cache_folder()):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
    # A damaged entry or a full disk only costs a compilation, which is nothing to warn a user of.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
