"""Runs a command for which `io_setup` fails as it does once `fs.aio-max-nr` is used up.

That limit is the whole machine's, so a test must not reach it.
"""

import ctypes
import errno
import os
import platform
import struct
import sys

IO_SETUP = {"x86_64": 206, "aarch64": 0}
_LOAD_NUMBER, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_FAIL, _ALLOW = 0x0005_0000, 0x7FFF_0000
_SET_SECCOMP, _FILTER, _SET_NO_NEW_PRIVS = 22, 2, 38


def main() -> None:
    steps = [
        (_LOAD_NUMBER, 0, 0, 0),
        (_JUMP_IF_EQUAL, 0, 1, IO_SETUP[platform.machine()]),
        (_RETURN, 0, 0, _FAIL | errno.EAGAIN),
        (_RETURN, 0, 0, _ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = ctypes.create_string_buffer(struct.pack("HP", len(steps), ctypes.addressof(code)))
    prctl = ctypes.CDLL(None, use_errno=True).prctl
    for call in ((_SET_NO_NEW_PRIVS, 1, 0, 0, 0), (_SET_SECCOMP, _FILTER, ctypes.addressof(program), 0, 0)):
        if prctl(*map(ctypes.c_ulong, call)) != 0:
            raise OSError(ctypes.get_errno(), "cannot filter system calls")
    os.execvp(sys.argv[1], sys.argv[1:])


if __name__ == "__main__":
    main()
