"""Keep LSL, which searches the whole network by default, to this machine and to our own streams."""

import os
import sys
import uuid

CONFIG = """\
[ports]
IPv6 = disable

[multicast]
ResolveScope = machine
MachineAddresses = {{127.0.0.1}}
ListenAddress = 127.0.0.1
Interfaces = {{127.0.0.1}}

[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}

[log]
level = -3
"""


def keep_to_loopback(folder):
    """Write an lsl_api.cfg, and name it for this process and its children. The folder must outlast them."""
    if "mne_lsl" in sys.modules:
        raise RuntimeError("liblsl is already loaded, and reads its settings only once.")
    path = folder / "lsl_api.cfg"
    path.write_text(CONFIG.format(session=uuid.uuid4().hex))
    os.environ["LSLAPICFG"] = str(path)
