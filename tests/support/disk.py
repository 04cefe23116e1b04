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


class PoweredDisk:
    """An ext4 file system in an image, mounted at `folder`, whose power can be cut.

    The image has only what the file system has sent to its device. So a copy of the image, taken
    before unmounting flushes the rest, is what a power cut would leave.
    """

    def __init__(self, folder, megabytes=64):
        self.folder, self._image = folder, folder.with_suffix(".img")
        folder.mkdir()
        with self._image.open("wb") as image:
            image.truncate(megabytes << 20)

    def __enter__(self):
        if not (shutil.which("mkfs.ext4") and shutil.which("mount")):
            pytest.skip("needs mkfs.ext4 and mount")
        # Nothing may be left for a background thread to write while the image is being copied.
        at_once = "lazy_itable_init=0,lazy_journal_init=0"
        subprocess.run(["mkfs.ext4", "-q", "-E", at_once, self._image], check=True)
        if self._mount().returncode:
            pytest.skip("needs the right to mount an image")
        return self

    def __exit__(self, *_):
        subprocess.run(["umount", self.folder], check=True)

    def _mount(self):
        command = ["mount", "-o", "loop,commit=600", self._image, self.folder]
        return subprocess.run(command, capture_output=True)

    def cut_power(self):
        """Discard all that was not synced. No process may have a file open on the disk."""
        (self.folder / "unsynced").write_text("lost")
        shutil.copy(self._image, copy := self._image.with_suffix(".cut"))
        self.__exit__()
        copy.replace(self._image)
        self._mount().check_returncode()
        assert not (self.folder / "unsynced").exists(), "the cut lost nothing"
