"""Disks that misbehave under a real process: syncs that fail or hang, and a disk that is full."""

import errno
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

_SHIM = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

static int synced(const char *call, int file) {
    if (access(FLAGS "/hang", F_OK) == 0) close(creat(FLAGS "/hanging", 0600));
    while (access(FLAGS "/hang", F_OK) == 0) usleep(5000);
    if (access(FLAGS "/fail", F_OK) == 0 || unlink(FLAGS "/fail-once") == 0) {
        errno = EIO;
        return -1;
    }
    return ((int (*)(int))dlsym(RTLD_NEXT, call))(file);
}
int fsync(int file) { return synced("fsync", file); }
int fdatasync(int file) { return synced("fdatasync", file); }
"""


class Syncs:
    """In a process that preloads `library`, syncs obey these files while they exist."""

    def __init__(self, folder):
        if not shutil.which("cc"):
            pytest.skip("needs a C compiler")
        self.library = folder / "syncs.so"
        self.fail, self.fail_once = folder / "fail", folder / "fail-once"
        self.hang, self.hanging = folder / "hang", folder / "hanging"
        command = ["cc", "-shared", "-fPIC", f'-DFLAGS="{folder}"', "-o", self.library]
        subprocess.run([*command, "-xc", "-", "-ldl"], input=_SHIM, text=True, check=True)


@contextmanager
def small_disk(folder, megabytes):
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "none", folder]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        yield folder
    finally:
        subprocess.run(["umount", folder], check=True)


def fill(path):
    """Give every free byte of its disk to the file `path`."""
    with path.open("ab", buffering=0) as file, pytest.raises(OSError, match="No space") as full:  # noqa: PT012
        while True:
            file.write(os.urandom(4096))
    assert full.value.errno == errno.ENOSPC
