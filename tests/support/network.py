"""Two hosts joined by one cable, as network namespaces that nothing else can reach."""

import ctypes
import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from support.server import wait_for

_CLONE_NEWNET = 0x40000000


def _namespace(process="thread-self"):
    return Path(f"/proc/{process}/ns/net").readlink()


class TwoHosts(ExitStack):
    """The calling thread, and all that it starts, is on the near host.

    A command that begins with `launcher` runs on the far one.
    """

    NEAR, FAR = "192.0.2.1", "192.0.2.2"

    def __enter__(self):
        if not (shutil.which("ip") and shutil.which("nsenter")):
            pytest.skip("network namespaces need iproute2 and nsenter")
        libc = ctypes.CDLL(None)
        with ExitStack() as undo:
            home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
            undo.callback(os.close, home)
            if libc.unshare(_CLONE_NEWNET):
                pytest.skip("network namespaces need root")
            undo.callback(libc.setns, home, _CLONE_NEWNET)
            # The far namespace lasts until this process's input is closed.
            holder = undo.enter_context(
                subprocess.Popen(["unshare", "--net", "cat"], stdin=subprocess.PIPE)
            )
            wait_for(lambda: _namespace(holder.pid) != _namespace())
            self.launcher = ["nsenter", "--target", str(holder.pid), "--net"]
            self._ip(f"link add near type veth peer name far netns {holder.pid}")
            for end, address, launcher in (
                ("near", self.NEAR, ()),
                ("far", self.FAR, self.launcher),
            ):
                self._ip(f"address add {address}/24 dev {end}", launcher)
                self._ip(f"link set {end} up", launcher)
                self._ip("link set lo up", launcher)
            self.push(undo.pop_all())
        return self

    def _ip(self, words, launcher=()):
        subprocess.run([*launcher, "ip", *words.split()], check=True)

    def cut(self):
        """Packets are lost from now on. No connection is closed, and neither end is told."""
        self._ip("link set far down", self.launcher)

    def mend(self):
        self._ip("link set far up", self.launcher)
